import asyncio
import time
from types import SimpleNamespace

from stowplan.model.parse import parse_object
from stowplan.runtime.driver import Driver
from stowplan.runtime.metrics import Metrics
from stowplan.scheduling import Arrivals, SchedulerCache
from tests.builders import node, pod


def test_a_call_that_comes_while_services_are_read_is_answered_by_that_cycle():
    async def scenario():
        cache = SchedulerCache(scheduler_name="stowplan", scheduler_checks=True)
        for each in (node("n1"), pod("lone", schedulerName="stowplan")):
            cache.put(parse_object(each))
        asked, answered = asyncio.Event(), asyncio.Event()

        async def sync(namespaces):
            asked.set()
            await answered.wait()

        informers = SimpleNamespace(is_current=lambda: True, services=SimpleNamespace(sync=sync))
        arrivals = Arrivals(cache, time.monotonic, on_admitted=lambda gang: None)
        driver = Driver(arrivals, SimpleNamespace(metrics=Metrics(), informers=informers))
        running = asyncio.create_task(driver.run())
        await asked.wait()
        assert not cache.assumed_pods
        asyncio.get_running_loop().call_soon(answered.set)
        async with asyncio.timeout(30):
            await driver.settled()
        running.cancel()
        return cache.assumed_pods["default/lone"].node

    assert asyncio.run(scenario()) == "n1"
