"""One rule, honoured everywhere: by the plan, the bound, arrivals, migration and `explain`."""

import json

import pytest
from click.testing import CliRunner

from stowplan.cli import main
from tests import builders as b
from tests.migration.operating import advanced, execution_of
from tests.planning.replay import planned, policy, steps
from tests.scheduling.world import World


def filling(percent):
    return policy(headroom={"maxFill": percent})


SPREAD_OUT = [[b.node(f"n{i}", price=1), b.pod(f"p{i}", f"n{i}")] for i in range(6)]


@pytest.mark.parametrize(("percent", "nodes"), [(100, 2), (75, 2), (74.9, 3), (50, 3), (49, 6), (10, 6)])
def test_the_plan_and_its_bound_leave_the_room(percent, nodes):
    found = planned(SPREAD_OUT, filling(percent))
    assert (found["cost"]["after"], found["cost"]["lowerBound"]) == (nodes, nodes)


def test_memory_counts_too_and_a_node_that_is_already_fuller_keeps_its_pods():
    full = [b.node("full", price=1), b.pod("big", "full", 0, "14Gi")]
    found = planned(full, b.node("other", price=1), b.pod("small", "other", 0, "1Gi"), filling(80))
    assert (found["steps"], found["cost"]["lowerBound"]) == ([], 2)
    assert len(steps(planned(full, b.node("other", price=1), b.pod("small", "other", 0, "1Gi")), "move")) == 1


def test_arrivals_wait_until_the_limit_is_raised():
    world = World(b.node("n"), filling(50), [b.pod(f"p{i}") for i in range(3)])
    (left,) = {"p0", "p1", "p2"} - world.bind().keys()
    assert world.why(left).message == "no node can take it: it would fill the node's cpu beyond maxFill"
    world.put(filling(75))
    assert world.plan() == {left: "n"}


def test_the_operator_takes_no_move_beyond_it():
    move = {"action": "move", "pod": "default/p0", "from": "n0", "to": "n1"}
    execution, _ = execution_of(b.snapshot(SPREAD_OUT, filling(40)), [move], approved=True)
    assert advanced(execution) == (
        "Stale",
        "move default/p0 from n0 to n1: it would fill the node's cpu beyond maxFill",
    )


def test_the_flag_overrides_the_policy_in_plan_check_and_explain(tmp_path):
    def run(*arguments, status=0):
        result = CliRunner().invoke(main, [*map(str, arguments), "-o", "json"], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if status != 2 else result.stderr

    dump, plan = tmp_path / "dump.json", tmp_path / "plan.json"
    dump.write_text(json.dumps(b.dump(SPREAD_OUT, b.pod("waits", cpu=3), policy(moveCost=0.02))))
    found = run("plan", dump, "--iterations", 20, "--max-fill", "50%")
    assert (found["nodes"]["after"], list(found["unplaced"]), found["moveCost"]) == (3, ["default/waits"], 0.02)
    plan.write_text(json.dumps(found))
    assert run("check", plan, dump, "--max-fill", 50)["valid"]
    assert "beyond maxFill" in run("check", plan, dump, "--max-fill", 30, status=3)["problems"][0]["text"]
    assert run("explain", "pod", "waits", dump, "--max-fill", 50)["changes"] == [
        "raise --max-fill (headroom.maxFill) to 100: then n0 takes it",
        "add a node with cpu 6 free",
    ]
    assert "1<=x<=100" in run("plan", dump, "--max-fill", 0.8, status=2)
