import asyncio

from stowplan.cluster import shipping
from tests.builders import node, pod, snapshot, workload


def test_a_snapshot_arrives_whole_and_its_replicas_still_share_their_needs():
    sent = snapshot(node("n1"), workload("web", 100), [pod(f"web-{i}", "n1", app="web") for i in range(100)])
    pieces = asyncio.run(shipping.pack(sent))
    received = shipping.unpack(pieces)
    assert len(pieces) > 1
    assert received == sent
    assert len({(id(each.needs), id(each.node_name)) for each in received.pods.values()}) == 1
