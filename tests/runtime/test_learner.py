import asyncio
from types import SimpleNamespace

from stowplan.actuator import learner
from stowplan.groups import Catalog
from stowplan.model.parse import parse_object
from tests.builders import snapshot
from tests.groups.test_pod_groups import component, service


def test_a_service_without_a_demand_is_read_again_only_once_it_changes(monkeypatch):
    monkeypatch.setattr(learner, "_LOOK_EVERY", 0)
    catalog, read = Catalog.of(snapshot(service("web"), service("db")), scheduler_name="stowplan"), []
    find = catalog.service
    monkeypatch.setattr(catalog, "service", lambda key: read.append(key) or find(key))

    async def declare_a_demand_later():
        written = asyncio.Queue()
        api = SimpleNamespace(patch=lambda path, _: written.put(path))
        subject = learner.Learner(api, SimpleNamespace(catalog=catalog), None)
        running = asyncio.create_task(subject.run())
        while len(read) < 2:
            await asyncio.sleep(0)
        catalog.put(parse_object(service("web", component("web", demand={"learned": True}))))
        subject.service_changed("ElasticService/default/web")
        path = await written.get()
        running.cancel()
        return path

    assert asyncio.run(asyncio.wait_for(declare_a_demand_later(), 30)).endswith("/web/status")
    assert read.count("ElasticService/default/db") == 1
