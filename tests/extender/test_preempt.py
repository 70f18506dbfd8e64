import asyncio

from stowplan.extender import leading
from stowplan.extender.protocol import Metadata, MetaPod, MetaVictims, PodRef
from tests import builders as b
from tests.scheduling.world import World


def test_victims_are_named_although_the_cycle_takes_longer_than_filter_would_wait(monkeypatch):
    monkeypatch.setattr(leading, "_LONGEST_WAIT", 0.01)
    world = World(b.node("n1"), b.pod("low", "n1", 4), b.pod("urgent", cpu=4, priority=1))

    async def settled():
        await asyncio.sleep(0.05)
        world.plan()

    verbs = leading.Leading(None, world.arrivals, None, None, None, None, next_change=None, settled=settled)
    urgent, victims = PodRef(Metadata("urgent", uid="default-urgent")), {"n1": MetaVictims([MetaPod("default-low")])}
    assert asyncio.run(verbs.preempt(urgent, victims)).node_name_to_meta_victims == victims
