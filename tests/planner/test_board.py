"""What the board asks of the optimizer follows the board, and an answer comes back as a layout."""

import pytest

from stowplan.planner.settings import Settings
from stowplan.planner.situation import Situation
from stowplan_optimizer import Solution
from tests.builders import node, pod, snapshot
from tests.planner.replay import NOW


@pytest.fixture
def board():
    pods = [pod("web-0", "a", app="web"), pod("web-1", "b", app="web"), pod("db", "b", cpu=2), pod("lost", "gone")]
    return Situation(snapshot(node("a"), node("b"), node("c"), pods), Settings(), NOW).board


def translated(board, *names):
    required = [board.state.pods[f"default/{name}"] for name in names]
    return board.translate(board.task(required=required, homes=board.homes, move_cost=1))


def free_cores(translation):
    return [host.capacity["cpu"] / 1000 for host in translation.problem.hosts]


def test_a_pod_on_an_unknown_node_has_no_home(board):
    assert board.homes == {"default/web-0": "a", "default/web-1": "b", "default/db": "b"}


def test_each_translation_shows_its_own_pods_and_the_board_as_it_is_then(board):
    assert free_cores(translated(board, "web-0", "web-1")) == [4, 2, 4]
    assert free_cores(translated(board, "db")) == [3, 3, 4]
    board.put(board.state.pods["default/db"], "c")
    moved = translated(board, "db")
    assert (moved.start, moved.problem.services[0].items[0].current) == ({"s0/0": ["n2"]}, ["n1"])
    board.settle()
    assert translated(board, "db").problem.services[0].items[0].current == ["n2"]


def test_changes_leave_out_only_the_pods_that_were_at_home_and_stay(board):
    translation = translated(board, "web-0", "web-1", "db")
    assert translation.changes(Solution(translation.start, 0, 0)) == {}
    assert translation.changes(Solution({"s0/0": ["n0", "n1"]}, 0, 0)) == {"default/db": None}
    board.put(board.state.pods["default/db"], "c")
    translation = translated(board, "db")
    assert translation.changes(Solution(translation.start, 0, 0)) == {"default/db": "c"}
    assert translation.changes(Solution({"s0/0": ["n1"]}, 0, 0)) == {"default/db": "b"}
