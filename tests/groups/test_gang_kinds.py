"""Other projects' gangs start whole, in plans and in arrivals, and a leader keeps room for its workers."""

import time

import pytest

from stowplan.groups import Catalog
from stowplan.planning.cycle import plan
from stowplan.planning.settings import PlanSettings
from stowplan.scheduling.settling import QUIET_SECONDS
from stowplan_optimizer.errors import InputError
from tests import builders as b
from tests.groups import gang_cases as g
from tests.planning.replay import bound, planned, policy, steps
from tests.scheduling.world import World


def settled(world):
    world.plan()
    world.now += QUIET_SECONDS
    return world.bind()


@pytest.mark.parametrize("gang", g.cases(g.GANGS))
def test_a_gang_starts_whole_or_not_at_all(gang):
    found, world = planned(g.racks(a=3), gang), World(g.racks(a=3), gang)
    assert not found["steps"]
    assert all("only 3 of the 4 pods" in why for why in found["unplaced"].values())
    assert not settled(world)
    assert len(bound(planned(g.racks(a=4), gang))) == 4
    world.put(g.racks(b=1))
    assert len(world.plan()) == 4


def test_a_gang_of_unknown_size_waits_while_its_pods_keep_coming():
    world = World(g.racks(a=3))
    for pod in g.ranks(**g.IN_KUBEFLOW):
        world.put(pod)
        assert not world.plan()
    assert world.why("train-0").reason == "SetIncomplete"
    assert not settled(world)
    assert world.why("train-0").reason == "Unschedulable"


def ray(**spec):
    group = {"replicas": 3, "minReplicas": 1, "maxReplicas": 9, "numOfHosts": 2}
    return g.custom("ray.io/v1", "RayCluster", workerGroupSpecs=[group], **spec)


def torch(**spec):
    return g.custom(
        "kubeflow.org/v1", "PyTorchJob", pytorchReplicaSpecs={"Master": {}, "Worker": {"replicas": 4}}, **spec
    )


@pytest.mark.parametrize(
    ("owner", "marks", "size"),
    [
        (ray(), g.IN_RAY, 7),
        (ray(enableInTreeAutoscaling=True), g.IN_RAY, 3),
        (torch(), g.IN_KUBEFLOW, 5),
        (torch(elasticPolicy={"minReplicas": 2}), g.IN_KUBEFLOW, 3),
        (torch(runPolicy={"schedulingPolicy": {"minAvailable": 2}}), g.IN_KUBEFLOW, 2),
        (
            g.custom("kubeflow.org/v2beta1", "MPIJob", mpiReplicaSpecs={"Launcher": {}, "Worker": {"replicas": 2}}),
            g.IN_KUBEFLOW,
            2,
        ),
    ],
)
def test_the_owner_gives_the_size(owner, marks, size):
    *first, last = g.ranks(size, **marks)
    world = World(g.racks(a=8), owner, first)
    assert not settled(world)
    world.put(last)
    assert len(world.plan()) == size


def test_a_running_ray_cluster_grows_pod_by_pod():
    cluster = g.racks(a=3), g.gpu_pod("head", "a0", **g.IN_RAY), g.ranks(**g.IN_RAY)
    assert len(World(*cluster).plan()) == len(bound(planned(*cluster))) == 2


def test_a_kueue_group_whose_pods_are_created_in_turn_does_not_wait_for_them():
    marks = {"kueue.x-k8s.io/pod-group-total-count": "4", "kueue.x-k8s.io/pod-group-fast-admission": "true"}
    assert World(g.racks(a=4), g.ranks(1, labels={"kueue.x-k8s.io/pod-group-name": "q"}, annotations=marks)).plan()


def test_a_service_lets_a_jobset_start_in_part():
    service = g.service(setPolicy="Minimum")
    service["spec"]["components"] = [g.component(1)]
    assert len(bound(planned(g.racks(a=3), service, g.jobset_job(exclusive=False)))) == 3


def test_an_invalid_owner_is_named():
    with pytest.raises(InputError, match=r"RayCluster default/train: spec.workerGroupSpecs\[0\].replicas: expected"):
        Catalog.of(b.snapshot(g.custom("ray.io/v1", "RayCluster", workerGroupSpecs=[{"replicas": "x"}])))


_NEAR = {"affinity": b.near("train", "rack")}
LEADERS = {  # each leader, and its workers
    "Job with affinity": (g.job(existing=1, **_NEAR), g.job(**_NEAR)[1][1:]),
    "JobSet": (g.jobset_job(existing=1), g.jobset_job()[1][1:]),
    "LeaderWorkerSet": (g.lws_pod(0), [g.lws_pod(i) for i in (1, 2, 3)]),
    "LeaderWorkerSet with a PodGroup of one": (
        [g.volcano(minMember=1), g.lws_pod(0, **g.IN_VOLCANO)],
        [g.lws_pod(i, **g.IN_VOLCANO) for i in (1, 2, 3)],
    ),
    "LeaderWorkerSet whose leader has no GPU": (
        [g.lws(), g.lws_pod(0, 0, size=5)],
        [g.lws_pod(i, size=5) for i in (1, 2, 3, 4)],
    ),
}


@pytest.mark.parametrize(("leader", "workers"), [pytest.param(*each, id=name) for name, each in LEADERS.items()])
def test_a_leader_goes_where_its_whole_gang_fits_and_keeps_that_room(leader, workers):
    nodes = [g.racks(a=2, b=4), [b.pod(f"pin-{node}", node, owner=None) for node in ("a0", "a1")]]
    assert [node[0] for node in bound(planned(nodes, leader)).values()] == ["b"]
    assert not planned(g.racks(a=2, b=3), leader)["steps"]
    world = World(nodes, leader)
    assert [node[0] for node in world.bind().values()] == ["b"]
    world.put(g.ranks(3, "rival"))
    assert sorted(world.bind().values()) == ["a0", "a1"]
    assert not any(
        group.future for group in Catalog.of(world.cache.snapshot()).groups()
    )  # no second claim by the planner
    for worker in workers:
        world.put(worker)
        assert [node[0] for node in world.bind().values()] == ["b"]
    assert not world.cache.reserved


def test_a_plan_says_what_it_guesses():
    assert "guessed to be like the leader" in planned(g.racks(a=4), g.lws_pod(0))["notes"][0]
    assert "guessed" not in planned(g.racks(a=4), g.lws(), g.lws_pod(0))["notes"][0]
    assert "the input does not give its size" in planned(g.racks(a=4), g.ranks(**g.IN_RAY))["notes"][0]


def test_nodes_that_are_cleared_for_the_workers_are_not_released():
    small = [g.gpu_pod(f"small-{i}", f"b{i}", 1, owner="ReplicaSet") for i in range(4)]
    cluster = b.snapshot(policy(), g.racks(a=1, b=4), g.gpu_pod("pin", "a0", 1), small, g.jobset_job(existing=1))
    found = plan(cluster, PlanSettings(iterations=30), now=0, clock=time.monotonic).to_dict()
    assert "JobSet default/set is yet to get 3 pods, for which room is kept on b" in found["notes"][0]
    assert len(steps(found, "move")) == 4
    assert len(bound(found)) == 1
    assert not steps(found, "release")


def mpi_with_its_launcher():
    def marks(role):
        return {"labels": g.IN_KUBEFLOW["labels"] | {"training.kubeflow.org/job-role": role}}

    roles, least = {"Launcher": {}, "Worker": {"replicas": 4}}, {"schedulingPolicy": {"minAvailable": 5}}
    owner = g.custom("kubeflow.org/v2beta1", "MPIJob", mpiReplicaSpecs=roles, runPolicy=least)
    launcher = b.pod("train-launcher-abcde", app="train-launcher", owner="Job", **marks("launcher"))
    job = b.workload("train-launcher", 1, kind="Job", template=launcher)
    return owner, job, launcher, g.ranks(4, "train-worker", **marks("worker"))


def ray_with_optional_workers():
    def marks(group):
        return {"labels": g.IN_RAY["labels"] | {"ray.io/group": group}}

    groups = [{"groupName": name, "replicas": 4, "minReplicas": least} for name, least in (("cpu", 0), ("gpu", 4))]
    owner = g.custom("ray.io/v1", "RayCluster", enableInTreeAutoscaling=True, workerGroupSpecs=groups)
    others = [b.pod(f"cpu-{k}", owner=None, **marks("cpu")) for k in range(4)]
    return owner, b.pod("head", owner=None, **marks("headgroup")), others, g.ranks(4, "train-worker", **marks("gpu"))


@pytest.mark.parametrize("gang", [mpi_with_its_launcher(), ray_with_optional_workers()], ids=["mpi", "ray"])
def test_a_pod_of_another_role_does_not_stand_in_for_a_worker(gang):
    assert not planned(g.racks(a=3), gang)["steps"]
    assert not settled(World(g.racks(a=3), gang))
    assert settled(World(g.racks(a=4), gang)).keys() >= {f"train-worker-{k}" for k in range(4)}


def test_an_indexed_job_that_the_dump_lacks_starts_whole():
    _, pods = g.job(affinity=b.near("train", "rack"))
    assert not planned(g.racks(a=3), pods)["steps"]
    assert len(bound(planned(g.racks(a=4), pods))) == 4
