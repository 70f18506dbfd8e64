"""What the board asks of the optimizer follows the board, and an answer comes back as a layout."""

import pytest

from stowplan.planning.context import PlanningContext
from stowplan.planning.settings import PlanSettings
from stowplan.translation import Task
from stowplan_optimizer import Solution
from tests.builders import node, pod, snapshot
from tests.planning.replay import NOW


@pytest.fixture
def trial():
    pods = [pod("web-0", "a", app="web"), pod("web-1", "b", app="web"), pod("db", "b", cpu=2), pod("lost", "gone")]
    return PlanningContext(snapshot(node("a"), node("b"), node("c"), pods), PlanSettings(), NOW).trial


def translated(trial, *names):
    required = [trial.state.pods[f"default/{name}"] for name in names]
    return trial.translate(Task(nodes=trial.nodes, required=required, homes=trial.homes, move_cost=1))


def free_cores(translation):
    return [host.capacity["cpu"] / 1000 for host in translation.problem.hosts]


def test_a_pod_on_an_unknown_node_has_no_home(trial):
    assert trial.homes == {"default/web-0": "a", "default/web-1": "b", "default/db": "b"}


def test_each_translation_shows_its_own_pods_and_the_board_as_it_is_then(trial):
    assert free_cores(translated(trial, "web-0", "web-1")) == [4, 2, 4]
    assert free_cores(translated(trial, "db")) == [3, 3, 4]
    trial.put(trial.state.pods["default/db"], "c")
    moved = translated(trial, "db")
    assert (moved.start, moved.problem.services[0].items[0].current) == ({"s0/0": ["n2"]}, ["n1"])
    trial.settle()
    assert translated(trial, "db").problem.services[0].items[0].current == ["n2"]


def test_changes_leave_out_only_the_pods_that_were_at_home_and_stay(trial):
    translation = translated(trial, "web-0", "web-1", "db")
    assert translation.changes(Solution(translation.start, 0, 0)) == {}
    assert translation.changes(Solution({"s0/0": ["n0", "n1"]}, 0, 0)) == {"default/db": None}
    trial.put(trial.state.pods["default/db"], "c")
    translation = translated(trial, "db")
    assert translation.changes(Solution(translation.start, 0, 0)) == {"default/db": "c"}
    assert translation.changes(Solution({"s0/0": ["n1"]}, 0, 0)) == {"default/db": "b"}
