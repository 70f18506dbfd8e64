import asyncio
import random

from stowplan.migration.shipping import Receiver, Sender
from stowplan.model.objects import DayCurves
from stowplan.model.parse import parse_pod
from stowplan.state.cluster_state import ClusterState
from tests.builders import node, pod, snapshot, workload
from tests.state import random_clusters
from tests.state.test_state import change_something


def replicas():
    return ClusterState(snapshot(node("n1"), workload("web", 100), [replica(i) for i in range(100)]))


def replica(number):
    return pod(f"web-{number}", "n1", app="web")


def ship(sender, *overlay, whole=False):
    return asyncio.run(sender.ship({each.key: each for each in overlay}, whole=whole))


def test_a_snapshot_arrives_whole_then_by_its_changes_and_its_replicas_still_share_their_needs():
    state, receiver = replicas(), Receiver()
    sender = Sender(state)
    first = ship(sender)
    assert len(first.pieces) > 1
    assert receiver.receive(first) == state.objects
    state.add(parse_pod(replica(100)))
    second = ship(sender)
    assert len(second.pieces) == 1
    assert (received := receiver.receive(second)) == state.objects
    assert len({(id(each.constraints), id(each.node_name)) for each in received.pods.values()}) == 1
    assert ship(sender).pieces == []


def test_the_copy_follows_any_changes_and_any_overlay():
    partial = 0
    for seed in range(20):
        rng = random.Random(seed)
        objects = random_clusters.cluster(rng)
        state, receiver = ClusterState(snapshot(objects)), Receiver()
        sender = Sender(state)
        for _ in range(8):
            overlay = [parse_pod(pod(f"p{number}", "n0", cpu=7)) for number in rng.sample(range(30), rng.randrange(3))]
            shipment, expected = ship(sender, *overlay), state.snapshot()
            expected.pods |= {each.key: each for each in overlay}
            assert receiver.receive(shipment) == expected, seed
            partial += shipment.follows is not None
            for _ in range(2):
                change_something(rng, state, objects)
            rng.choice([state.add, state.remove])(DayCurves("default/web", "default", (), ()))
    assert partial > 80


def test_a_change_during_packing_goes_into_the_next_shipment():
    state, receiver = replicas(), Receiver()
    sender, before = Sender(state), state.snapshot()

    async def ship_and_change():
        packing = asyncio.create_task(sender.ship({}))
        await asyncio.sleep(0)
        state.remove(state.pods["default/web-99"])
        return await packing

    assert receiver.receive(asyncio.run(ship_and_change())) == before
    assert receiver.receive(ship(sender)) == state.objects


def test_a_receiver_that_is_new_or_has_missed_a_shipment_needs_a_whole_one():
    state, receiver = replicas(), Receiver()
    sender = Sender(state)
    receiver.receive(ship(sender))
    state.remove(state.pods["default/web-0"])
    assert Receiver().receive(ship(sender)) is None
    assert receiver.receive(ship(sender)) is None
    assert receiver.receive(ship(sender, whole=True)) == state.objects


def test_a_journal_that_nobody_reads_is_dropped_and_the_next_shipment_is_whole():
    state = replicas()
    sender = Sender(state)
    ship(sender)
    for number in range(100, 1300):
        state.add(passing := parse_pod(replica(number)))
        state.remove(passing)
    state.remove(state.pods["default/web-0"])
    assert state.journal is None
    assert Receiver().receive(ship(sender)) == state.objects
