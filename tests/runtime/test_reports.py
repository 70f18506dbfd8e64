import asyncio
from types import SimpleNamespace

from stowplan.actuator.reports import Reports
from stowplan.kube.client import ApiError
from tests import builders as b
from tests.scheduling.world import World, service


def test_a_status_from_a_lagging_watch_does_not_erase_the_last_whole_size():
    size = [{"workload": "ReplicaSet/web", "pods": 3}]
    stored, replies = service("web", 1) | {"status": {"lastWhole": size}}, asyncio.Queue()
    stored["metadata"]["resourceVersion"] = "2"
    seen = service("web", 1)
    seen["metadata"]["resourceVersion"] = "1"
    world = World(seen, b.workload("web", 4, kind="ReplicaSet"), [b.pod(f"web-{i}", "n1", app="web") for i in range(3)])

    async def patch(path, body):
        accepted = body.get("metadata", {}).get("resourceVersion", "2") == "2"
        replies.put_nowait(accepted)
        if not accepted:
            raise ApiError(409, "the object has been modified")
        stored["status"] = stored["status"] | body["status"]

    async def scenario():
        reports = Reports(SimpleNamespace(patch=patch), world.arrivals, None)
        running = asyncio.create_task(reports.run())
        await replies.get()
        assert stored["status"] == {"lastWhole": size}
        world.put(stored)
        reports.group_changed("ElasticService/default/web")
        assert await replies.get()
        running.cancel()

    asyncio.run(asyncio.wait_for(scenario(), 30))
    assert (stored["status"]["lastWhole"], stored["status"]["desired"]) == (size, 4)
