import pytest

from tests import builders as b

GROUP = {"scheduling.x-k8s.io/pod-group": "pair"}
CLUSTER = [
    [b.node(name, price=1) for name in ("n1", "n2", "n3")],
    b.node("cordoned", price=1, unschedulable=True),
    b.pod("a", "n1", 3, app="a", tolerations=[{"operator": "Exists"}]),
    b.pod("b", "n2", 2, app="b"),
    b.pod("pinned", "n2", "100m", pinned=True),
    b.pod("friend", "n1", "100m", affinity=b.near("a"), pinned=True),
    [b.pod(name, labels=GROUP) for name in ("left", "right")],
]


def move(pod, source, target):
    return {"action": "move", "pod": f"default/{pod}", "from": source, "to": target}


def bind(pod, target):
    return {"action": "bind", "pod": f"default/{pod}", "to": target}


def release(node):
    return {"action": "release", "node": node}


@pytest.mark.parametrize(
    ("plan", "problem"),
    [
        ({"steps": [move("b", "n2", "n1")]}, "step 1, move default/b from n2 to n1: not enough cpu"),
        ({"steps": [move("b", "n1", "n3")]}, "the pod is on n2"),
        ({"steps": [move("gone", "n1", "n3")]}, "no such pod"),
        ({"steps": [move("b", "n2", "n9")]}, "no node n9"),
        ({"steps": [move("pinned", "n2", "n3")]}, "it may not move: it is annotated karpenter.sh/do-not-disrupt"),
        ({"steps": [move("a", "n1", "cordoned")]}, "cordoned or being drained"),
        ({"steps": [move("a", "n1", "n3")]}, "moving default/a leaves another pod without its affinity"),
        ({"steps": [release("n2")]}, "it still holds default/b"),
        ({"steps": [release("n3"), move("b", "n2", "n3")]}, "step 2, move default/b from n2 to n3: the node has been"),
        ({"steps": [bind("left", "n3")]}, "PodGroup default/pair is left in part"),
        ({"steps": [{"action": "evict", "pod": "default/b", "from": "n2"}]}, "does not allow preemption"),
        ({"steps": [], "cost": {"after": 1}}, "the cost after is 2, not 1"),
        ({"steps": [], "cost": {"lowerBound": 3}}, "above the plan's own cost"),
        ({"steps": [], "nodes": {"before": 3}}, "the number of nodes before is 2, not 3"),
    ],
)
def test_each_kind_of_fault_is_found(stowplan, saved, plan, problem):
    assert problem in stowplan("check", saved(plan), saved(CLUSTER), status=3, text=True)


def test_steps_are_judged_in_their_order(stowplan, saved):
    steps = [move("b", "n2", "n3"), bind("left", "n2"), bind("right", "n2")]
    plan = b.resource("stowplan.dev/v1alpha1", "MigrationPlan", "p", spec={"steps": steps, "cost": {"after": 3}})
    assert stowplan("check", saved(plan), saved(CLUSTER)) == {
        "valid": True,
        "problems": [],
        "cost": {"before": 2, "after": 3},
        "currency": "USD",
    }
    found = stowplan("check", saved({"steps": steps[::-1]}), saved(CLUSTER), status=3)
    assert [problem["step"] for problem in found["problems"]] == [2]


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (CLUSTER, "is not a plan: steps: is missing"),
        ({"steps": [{"action": "move", "pod": "default/a"}]}, "steps[0]: move takes pod, from, to"),
        ([b.resource("stowplan.dev/v1alpha1", "MigrationPlan", name) for name in "pq"], "several MigrationPlans"),
        ({"steps": [], "newNodes": {"new": {"type": "m"}}}, "give the --instance-types"),
    ],
)
def test_what_is_not_a_plan_is_bad_input(stowplan, saved, plan, message):
    assert message in stowplan("check", saved(plan), saved(CLUSTER), status=2)
