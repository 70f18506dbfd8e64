import asyncio
import time
from types import SimpleNamespace

import msgspec

from stowplan.actuator.use_learner import UseLearner
from stowplan.kube.client import ApiError
from tests import builders as b
from tests.measured import pod_metrics, replica
from tests.planning.replay import policy
from tests.scheduling.world import World


def test_a_source_that_hangs_or_fails_holds_up_no_other_and_its_last_answer_expires(monkeypatch):
    world = World(b.node("n"), pod := replica("a", "n"))
    uses, readings = world.cache.state.objects.uses, [pod_metrics(pod, 3)]

    async def raw_pages(kind):
        if kind.name != "PodMetrics" or not readings:
            raise ApiError(503, "the service is unavailable")
        yield [msgspec.json.encode(each) for each in readings], ""

    silent = SimpleNamespace(matchers=(), by_container=lambda *_: asyncio.Event().wait())
    learner = UseLearner(SimpleNamespace(raw_pages=raw_pages), world.cache, silent)

    async def counted():
        await learner.read_pod_metrics()
        await learner.publish()
        return [use.highest.cpu for use in uses.values()]

    async def run():
        running = asyncio.create_task(learner.run())
        while not uses:
            await asyncio.sleep(0.01)
        running.cancel()
        readings.clear()
        assert await counted() == [(3000,)]
        world.put(policy(demand={"use": "Ignore"}))
        assert await counted() == []
        world.put(policy())
        assert await counted() == [(3000,)]
        monkeypatch.setattr(time, "time", lambda later=time.time() + 3601: later)  # noqa: B008
        assert await counted() == []

    asyncio.run(asyncio.wait_for(run(), 30))
