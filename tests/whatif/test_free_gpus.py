"""The plan, `explain` and the metrics say how many GPUs are free and stranded, and what keeps them apart."""

import asyncio
import json

from click.testing import CliRunner
from prometheus_client import CollectorRegistry

from stowplan.cli import main
from stowplan.runtime.gpu_metrics import GpuMetrics
from stowplan.state.cluster_state import ClusterState
from tests import builders as b
from tests.groups import gang_cases as g


def fragmented(owner=None):
    """Four nodes with three free GPUs each, and a pod that asks for eight."""
    small = [g.gpu_pod(f"s{node}{i}", f"a{node}", 1, app="serve", owner=owner) for node in range(4) for i in range(5)]
    return [g.racks(a=4), small, g.gpu_pod("big")]


STRANDING = [g.racks(a=1), b.pod("cpu", "a0", 90, owner=None), g.gpu_pod("one", "a0", 1), g.gpu_pod("two", None, 1)]


def run(cluster, *arguments):
    options = ["--iterations", "30"] if arguments[0] == "plan" else []
    result = CliRunner().invoke(main, [*arguments, "-", "--tight", *options], input=json.dumps(b.dump(*cluster)))
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_plan_says_what_keeps_the_free_gpus_apart():
    found = json.loads(run(fragmented(), "plan", "-o", "json"))
    why = "12 GPUs are free, at most 3 on one node; a0 would have room without 5 pods, but default/s00 (and 4 more) may"
    assert why in found["unplaced"]["default/big"]
    assert found["gpus"]["free"] == {"before": 12, "after": 12}
    assert found["gpus"]["keptApart"] == [
        {"cause": "no-controller", "free": 12, "nodes": ["a0", "a1", "a2", "a3"], "example": "default/s00"}
    ]
    text = run(fragmented(), "plan")
    assert "12 GPUs are free on 4 partly used nodes, beside pods that are held by having no controller" in text


def test_five_moves_make_room_for_eight_gpus():
    found = json.loads(run(fragmented("ReplicaSet"), "plan", "-o", "json"))
    assert [step["action"] for step in found["steps"]] == ["move"] * 5 + ["bind"]
    assert found["gpus"]["allocated"] == {"before": 20, "after": 28}


def test_a_what_if_compares_with_the_gpus_of_today():
    found = json.loads(run([g.racks(a=2)], "plan", "-o", "json", "--without-node", "a1"))
    assert found["gpus"]["total"] == {"before": 16, "after": 8}


def test_a_cluster_with_no_gpu_hears_nothing_of_them():
    assert "GPU" not in run([b.node("n", price=1), b.pod("p", cpu=9)], "plan")


def test_explain_counts_the_gpus_for_a_pod_a_node_and_a_gang():
    pod = run(STRANDING, "explain", "pod", "two")
    assert "1 of 8 allocated, 7 free, 7 of those stranded." in pod
    assert "a0 would have room without 1 pod, but default/cpu may not move" in pod
    assert "7 GPUs are stranded on a0" in run(STRANDING, "explain", "node", "a0")
    gang = run([g.racks(a=2, b=3), g.IN_ONE_RACK["ElasticService"]], "explain", "service", "train")
    assert "40 GPUs are free, at most 24 in one rack" in gang


def test_the_gauges_follow_the_cluster_and_are_zero_on_a_standby():
    metrics = GpuMetrics(registry := CollectorRegistry())

    def read(state):
        asyncio.run(metrics.refresh(state))
        names = ("allocated", "free", "stranded", "most_free_on_a_node")
        apart = registry.get_sample_value("stowplan_gpus_kept_apart", {"cause": "no-controller"})
        return [*(registry.get_sample_value(f"stowplan_gpus_{name}") for name in names), apart]

    assert read(ClusterState(b.snapshot(fragmented()))) == [20, 12, 0, 3, 12]
    assert read(ClusterState(b.snapshot(STRANDING))) == [1, 7, 7, 7, 7]
    assert read(None) == [0] * 5


def test_explain_sends_a_leader_to_the_rack_that_holds_its_gang():
    assert "for example to b" in run([g.racks(a=2, b=4), g.jobset_job(existing=1)], "explain", "pod", "train-0-x")
