"""The operator leaves alone young nodes, and workloads that were scaled lately."""

import pytest

from stowplan.api.base import timestamp
from stowplan.migration import proposals
from stowplan.model.parse import parse_object
from tests import builders as b
from tests.migration.scripted import Scripted, deployment, move, policy, release, workloads


def scattered(monkeypatch, **migration):
    """Moving `web` off the dear node pays."""
    nodes = b.node("dear", price=2), b.node("cheap", price=1)
    return Scripted(
        monkeypatch, nodes, deployment("web", "dear"), b.pod("stays", "cheap", pinned=True), policy(**migration)
    )


def is_proposed(c, **request):
    request = proposals.SearchRequest("default-scheduler", c.now, iterations=5, **request)
    return proposals.find(c.cache.snapshot(), request).resource is not None


def added(name, at):
    node = b.node(name, price=2)
    node["metadata"]["creationTimestamp"] = timestamp(at)
    return node


@pytest.mark.parametrize(
    ("migration", "age", "proposed"),
    [({}, 27, False), ({}, 599, False), ({}, 600, True), ({"minAge": "1h"}, 600, False), ({"minAge": "0s"}, -5, True)],
)
def test_a_young_node_is_not_emptied(monkeypatch, migration, age, proposed):
    c = scattered(monkeypatch, **migration)
    c.now += 7200
    c.put(added("dear", c.now - age))
    assert is_proposed(c) == proposed


def test_a_workload_is_left_alone_after_the_operator_starts_and_after_each_change_of_scale(monkeypatch):
    c, seen = scattered(monkeypatch), []
    for seconds, replicas in [(599, 1), (1, 1), (0, 2), (0, 1), (599, 1), (1, 1)]:
        c.now += seconds
        c.put(workloads("web", replicas))
        seen.append(is_proposed(c))
    assert seen == [False, True, False, False, False, True]


def test_a_waiting_pod_does_not_wait_for_min_age(monkeypatch):
    c = scattered(monkeypatch)
    c.put(added("dear", c.now))
    c.cache.put(parse_object(b.pod("big", cpu=4)))
    assert is_proposed(c, waiting=frozenset(["default/big"]))


@pytest.mark.parametrize(("labels", "phase"), [({proposals.PURPOSE: "savings"}, "Stale"), (None, "Running")])
def test_only_our_own_plan_for_savings_stops_at_a_workload_that_has_since_been_scaled(monkeypatch, labels, phase):
    c = scattered(monkeypatch)
    c.start(move("web-0", "dear", "cheap"), release("dear"), labels=labels)
    assert (c.status()["phase"], "was scaled within minAge" in c.status()["message"]) == (phase, bool(labels))
