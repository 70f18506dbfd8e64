"""The bind barrier and the care of partial gangs, against an API server that only records."""

import asyncio
from types import SimpleNamespace

import pytest

from stowplan.actuator.allocator import Allocator
from stowplan.actuator.binder import Binder
from stowplan.actuator.partial_gangs import MARK, PartialGangs
from stowplan.extender import barrier
from tests import builders as b
from tests.scheduling.world import World, pod_group, service


class Parts:
    def __init__(self, *objects):
        self.world, self.posted = World(*objects), []
        self.cache, events = self.world.cache, SimpleNamespace(about=lambda *_, **__: None)
        self.partial = PartialGangs(self, self.world.arrivals, events, timeout=30)
        allocator = Allocator(self, self.world.arrivals, events, asyncio.ensure_future)
        self.barrier = barrier.Barrier(
            Binder(self, self.world.arrivals, self.partial, allocator, id), asyncio.ensure_future
        )

    async def post(self, path, body):
        self.posted.append("/".join(path.split("/")[-2:]))


async def bindings_done():
    await asyncio.gather(*(asyncio.all_tasks() - {asyncio.current_task()}))


@pytest.fixture
def slow(monkeypatch):
    """A gang of three, whose /bind calls all end before the next comes."""
    monkeypatch.setattr(barrier, "LONGEST_HOLD", 0.02)
    parts = Parts(b.node("n1"), b.node("n2"), pod_group("web", 3))
    parts.world.plan()
    return parts, list(parts.cache.assumed_pods.values())


def test_a_gang_starts_although_its_first_calls_end_before_its_last_comes(slow):
    parts, pods = slow

    async def scenario():
        assert all([await parts.barrier.wait(each) for each in pods[:2]])
        assert (parts.posted, parts.barrier.holds(pods[0])) == ([], True)
        await parts.barrier.wait(pods[2])
        await bindings_done()

    asyncio.run(scenario())
    assert sorted(parts.posted) == [f"web-{i}/binding" for i in range(3)]


def test_a_pod_that_has_been_given_another_node_has_to_pass_again(slow):
    parts, pods = slow

    async def scenario():
        await parts.barrier.wait(pods[0])
        parts.cache.redirect(pods[0], "n2" if pods[0].node == "n1" else "n1")
        await asyncio.gather(*map(parts.barrier.wait, pods[1:]))
        assert parts.posted == []
        await parts.barrier.wait(pods[0])
        await bindings_done()

    asyncio.run(scenario())
    assert len(parts.posted) == 3


@pytest.mark.parametrize("mark", ["a/" + "9" * 5000 + "/1", "a/2/" + "9" * 5000, "a/\u0663/\u00b2", "//", ""])
def test_a_mark_that_we_did_not_write_is_ignored(mark):
    marked = b.pod("web-0", "n1", app="web", owner=None, annotations={MARK: mark})
    broken = b.pod("db-0", "n1", app="db", owner=None, annotations={MARK: "a/2/1"})
    parts = Parts(b.node("n1"), pod_group("web", 2), pod_group("db", 2), marked, broken)
    parts.partial.recover()
    assert len(parts.partial) == 1


@pytest.mark.parametrize(("spare_nodes", "evicted"), [([], ["web-1/eviction"]), ([b.node("n2")], [])])
def test_the_rest_of_a_preempted_gang_goes_unless_the_gang_can_be_whole_elsewhere(spare_nodes, evicted):
    pods = [b.pod(f"web-{i}", f"n{i}", 4, app="web") for i in range(2)]
    parts = Parts(b.node("n0"), b.node("n1"), service("web", 1), b.workload("web", 2, kind="ReplicaSet"), pods)
    parts.partial.expect_preemption(parts.cache.catalog.get("ElasticService/default/web"), {"default-web-0"})
    asyncio.run(parts.partial.sweep())
    parts.world.delete("web-0")
    parts.world.put(b.pod("urgent", "n0", 4), spare_nodes)
    asyncio.run(parts.partial.sweep())
    assert parts.posted == []
    parts.world.put(b.pod("web-2", cpu=4, app="web"))
    parts.world.bind()
    asyncio.run(parts.partial.sweep())
    assert parts.posted == evicted
