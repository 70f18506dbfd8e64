"""The drains that are made with no search."""

import pytest

from stowplan.planning.effort import Effort
from stowplan.planning.reasons import PlanReasons
from stowplan.planning.trial import TrialState
from tests.builders import node, pod
from tests.planning.replay import planned, steps


@pytest.fixture
def tried(monkeypatch):
    """The names of the pods for which another node is looked for."""
    names, fitting = [], TrialState.fitting

    def noting(trial, pod, *arguments, **options):
        names.append(pod.name)
        return fitting(trial, pod, *arguments, **options)

    monkeypatch.setattr(Effort, "for_search", lambda _: 0.0)
    monkeypatch.setattr(PlanReasons, "kept", lambda *_, **__: {})  # It tries pods too.
    monkeypatch.setattr(TrialState, "fitting", noting)
    return names


def holding(*counts):
    """Nodes with room for four pods each."""
    return [[node(f"n{i}", price=1), [pod(f"p{i}-{j}", f"n{i}") for j in range(n)]] for i, n in enumerate(counts)]


def test_a_node_drains_into_exactly_enough_room_even_beside_an_overfull_one(tried):
    found = planned(holding(2, 3, 3, 6))
    assert [step["node"] for step in steps(found, "release")] == ["n0"]
    assert sorted(tried) == ["p0-0", "p0-1"]


def test_no_pod_is_tried_once_the_others_lack_room_for_its_whole_node(tried):
    found = planned(holding(1, 2, 3, 3, 4))
    assert [step["node"] for step in steps(found, "release")] == ["n0"]
    assert tried == ["p0-0"]
