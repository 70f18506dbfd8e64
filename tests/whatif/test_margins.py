"""The safe defaults, as the commands show them."""

from tests import builders as b
from tests.planning.test_margins import nodes, replicas

FEW = ("--iterations", "5", "--move-cost", "0.01")


def lone_pods(count, cpu=1):
    return [b.pod(f"p{n}", f"n{n}", cpu) for n in range(count)]


def test_a_plan_says_what_it_does_to_resilience_and_what_that_costs(saved, stowplan):
    pods = replicas("web", 4, memory="1Gi")
    for pod in pods:
        pod["spec"]["containers"][0]["resources"]["limits"]["memory"] = "6Gi"
    dump = saved([nodes(4, 4, "ab", memory="16Gi"), pods])
    safe, tight = (stowplan("plan", dump, *FEW, safe=safe)["resilience"] for safe in (True, False))
    assert (safe["marginsHourlyCost"], safe["after"]["fullestNode"]["fill"]) == (1, 0.5)
    assert safe["before"] == tight["before"]
    assert tight["after"] | {"fullestNode": None} == {
        "fullestNode": None,
        "nodeLoss": {"name": tight["after"]["fullestNode"]["name"], "strandedPods": 4, "withNowhereElse": 0},
        "zoneLoss": {"name": tight["after"]["zoneLoss"]["name"], "strandedPods": 4, "withNowhereElse": 0},
        "isSampled": False,
        "workloadsOnOneNode": 1,
        "workloadsInOneZone": 1,
        "nodesWithMemoryLimitsOverAllocatable": 1,
    }
    assert "for about $730 a month more than --tight" in stowplan("plan", dump, *FEW, safe=True, text=True)


def test_a_cluster_with_no_room_today_is_told_so(saved, stowplan):
    text = stowplan("plan", saved([nodes(3, 4), lone_pods(3, 3)]), *FEW, safe=True, text=True)
    assert "lack room for a lost node today" in text


def test_check_refuses_a_tight_plan_unless_told_to_be_tight(saved, stowplan):
    for pods, flag in ((replicas("web", 3), "--spread ignore"), (lone_pods(3), "--survive none")):
        dump = saved([nodes(3), pods])
        plan = stowplan("plan", dump, *FEW)
        assert stowplan("check", saved(plan), dump)["valid"]
        assert flag in stowplan("check", saved(plan), dump, safe=True, status=3)["problems"][0]["text"]
        assert stowplan("check", saved(stowplan("plan", dump, *FEW, safe=True)), dump, safe=True)["valid"]
        del plan["resilience"]  # as the first release saved it
        assert stowplan("check", saved(plan), dump, safe=True)["valid"]
        stowplan("check", saved(plan), dump, "--survive", "node", safe=True, status=3)


def test_explain_says_which_margin_keeps_a_node(saved, stowplan):
    for pods, flag in ((replicas("web", 2), "--spread ignore"), (lone_pods(2), "--survive none")):
        found = stowplan("explain", "node", "n0", dump := saved([nodes(2), pods]), safe=True)
        assert (found["state"], any(flag in change for change in found["changes"])) == ("Stays", True)
        assert stowplan("explain", "node", "n0", dump)["state"] == "Drainable"


def test_a_what_if_that_strands_pods_opens_as_an_outage(saved, stowplan):
    arguments = "plan", saved([nodes(2, 4, "ab"), lone_pods(2, 3)]), "--without-zone", "a", *FEW
    text = stowplan(*arguments, safe=True, text=True)
    assert (text.splitlines()[0], "saves" in text) == ("OUTAGE 1 running pod would find no node.", False)
    assert stowplan(*arguments, safe=True)["outage"] == {"pods": 1}


def test_tight_with_a_margin_is_refused(saved, stowplan):
    assert "--tight means" in stowplan("plan", saved(nodes(1)), "--survive", "zone", status=2)
