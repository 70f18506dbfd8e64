"""The operator is killed at each stage of a move, and its successor takes over."""

import contextlib
import signal

import pytest

from tests.e2e.harness.arrange import arrange
from tests.e2e.harness.history import History, is_ready
from tests.e2e.harness.objects import START_DELAY, STOP_DELAY, budget, deployment, node, pod, stateful_set
from tests.e2e.harness.processes import eventually
from tests.e2e.migrating import (
    HELD,
    being_emptied,
    emptying,
    end_of,
    lift_delays,
    removals,
    stages,
    start_slowly,
    tainted,
)

pytestmark = pytest.mark.usefixtures("no_margins")


@contextlib.contextmanager
def controllers_paused(cluster):
    cluster.controller_manager.signal(signal.SIGSTOP)
    try:
        yield
    finally:
        cluster.controller_manager.signal(signal.SIGCONT)


def kill_at(cluster, release, stage):
    cluster.create(emptying(cluster, "n1", "n2"))
    eventually(lambda: stages(cluster) == [stage] and being_emptied(cluster) == {"n1"})
    release.stop()


def assert_nothing_is_left_behind(cluster, free):
    """No NoSchedule taint, and no reservation: pods that need all the free room get it."""
    eventually(lambda: not being_emptied(cluster))
    cluster.create(
        *(pod(f"fills-{name}", cpu, nodeSelector={"kubernetes.io/hostname": name}) for name, cpu in free.items())
    )
    eventually(lambda: all(cluster.placement().values()))


def two_replicas(cluster):
    arrange(cluster, [node("n1"), node("n2", 2)], (deployment("web", 2), ["n1", "n2"]))
    cluster.create(budget("web", maxUnavailable=1))
    eventually(lambda: cluster.get("PodDisruptionBudget", "web")["status"]["disruptionsAllowed"])


def killed_with_room_kept(cluster, release):
    two_replicas(cluster)
    with controllers_paused(cluster):
        # Until the controller has seen a budget's new spec, the API server refuses evictions.
        cluster.patch("PodDisruptionBudget", "web", {"spec": {"maxUnavailable": "50%"}})
        kill_at(cluster, release, "Reserved")
    return {"n1": 4}


def killed_before_the_replacement_exists(cluster, release):
    two_replicas(cluster)
    with controllers_paused(cluster):
        kill_at(cluster, release, "Replacing")
    return {"n1": 4}


def killed_while_the_pod_terminates(cluster, release):
    arrange(cluster, [node("n1"), node("n2", 1)], (stateful_set("web", 1, annotations={STOP_DELAY: HELD}), ["n1"]))
    kill_at(cluster, release, "Replacing")
    lift_delays(cluster)
    return {"n1": 4}


def killed_while_the_replacement_starts(cluster, release):
    arrange(cluster, [node("n1"), node("n2", 1)], (deployment("web", 1), ["n1"]))
    start_slowly(cluster, "web")
    kill_at(cluster, release, "Starting")
    lift_delays(cluster)
    return {"n1": 4}


@pytest.mark.parametrize(
    ("binding", "interrupt"),
    [
        ("direct", killed_with_room_kept),
        ("direct", killed_while_the_replacement_starts),
        ("extender", killed_before_the_replacement_exists),
        ("extender", killed_while_the_pod_terminates),
    ],
)
def test_a_successor_finishes_the_move_although_a_rival_wants_the_room(cluster, installed, binding, interrupt):
    installed.serve(binding)
    history = History(cluster)
    free = interrupt(cluster, installed)
    cluster.create(pod("rival", nodeSelector={"kubernetes.io/hostname": "n2"}))
    installed.serve(binding)
    assert end_of(cluster)["phase"] == "Succeeded"
    assert set(cluster.placement("app=web").values()) == {"n2"}
    assert (cluster.placement()["rival"], removals(cluster)) == (None, ["eviction"])
    cluster.delete("Pod", "rival")
    assert_nothing_is_left_behind(cluster, free)
    assert not history.overfilled_nodes()


def test_a_successor_undoes_a_plan_that_was_deleted_meanwhile(cluster, stowplan):
    arrange(cluster, [node("n1"), node("n2")], (deployment("web", 1), ["n1"]))
    history = History(cluster)
    with controllers_paused(cluster):
        kill_at(cluster, stowplan, "Replacing")
    cluster.delete("MigrationPlan", "plan")
    stowplan.serve()
    eventually(lambda: [bool(each["metadata"].get("ownerReferences")) for each in cluster.list("Pod")] == [True])
    (home,) = cluster.placement().values()
    assert_nothing_is_left_behind(cluster, {name: 4 - (name == home) for name in ("n1", "n2")})
    assert history.fewest_ready("web") == 1


def detached(cluster):
    return [
        each["metadata"]["name"]
        for each in cluster.list("Pod")
        if "pod-template-hash" not in each["metadata"]["labels"]
    ]


def start_first(cluster):
    """Returns the only pod of `web`, once it is detached and its replacement is starting."""
    arrange(cluster, [node("n1"), node("n2")], (deployment("web", 1), ["n1"]))
    (old,) = cluster.placement()
    cluster.create(budget("web", minAvailable=1))
    start_slowly(cluster, "web")
    cluster.create(emptying(cluster, "n1", "n2"))
    eventually(lambda: stages(cluster) == ["Starting"] and being_emptied(cluster))
    return old


def test_only_the_last_replica_to_stop_undoes_the_move(cluster, installed):
    first = installed.serve("direct")
    second = installed.start_operator(wait=False)
    old = start_first(cluster)
    installed.wait_until_ready(second)
    assert (first.stop(), detached(cluster), being_emptied(cluster)) == (0, [old], {"n1"})
    assert (second.stop(), detached(cluster), tainted(cluster)) == (0, [], set())
    eventually(lambda: list(cluster.placement()) == [old])


@pytest.mark.parametrize("pause", [False, True], ids=["at-once", "after-the-pod-is-back"])
def test_two_pushes_that_never_become_ready_leave_the_working_pod(cluster, stowplan, pause):
    def pushed(version):
        template = {"metadata": {"annotations": {START_DELAY: HELD, "push": version}}}
        cluster.patch("Deployment", "web", {"spec": {"paused": False, "template": template}})
        eventually(
            lambda: any(each["metadata"].get("annotations", {}).get("push") == version for each in cluster.list("Pod"))
        )

    old = start_first(cluster)
    pushed("1")
    if pause:
        eventually(lambda: not detached(cluster) and len(cluster.list("Pod")) == 2)
        eventually(lambda: cluster.get("Deployment", "web")["status"].get("availableReplicas"))
    pushed("2")
    assert end_of(cluster)["phase"] == "Failed"
    eventually(
        lambda: not detached(cluster) or any(each["reason"] == "StillDetached" for each in cluster.list("Event"))
    )
    assert is_ready(cluster.get("Pod", old))
    lift_delays(cluster)
    eventually(lambda: old not in cluster.placement())


def test_the_detached_pod_of_a_deleted_deployment_goes_although_its_budget_stays(cluster, stowplan):
    start_first(cluster)
    cluster.delete("Deployment", "web")
    assert end_of(cluster)["phase"] == "Failed"
    eventually(lambda: not (cluster.list("Pod") or tainted(cluster)))


def test_a_pod_that_a_late_request_detaches_is_handed_back(cluster, stowplan):
    arrange(cluster, [node("n1")], (deployment("web", 1), ["n1"]))
    cluster.create(pod("first"))
    eventually(lambda: cluster.placement()["first"])  # The term has begun, so only the watch can tell of what follows.
    (old,) = (each["metadata"] for each in cluster.list("Pod", "app=web"))
    owner = old["ownerReferences"][0]["name"]
    detached = {"labels": {"pod-template-hash": None}, "annotations": {"stowplan.dev/detached-from": owner}}
    cluster.patch("Pod", old["name"], {"metadata": detached})
    eventually(
        lambda: ["pod-template-hash" in each["metadata"]["labels"] for each in cluster.list("Pod", "app=web")] == [True]
    )
