import asyncio
from types import SimpleNamespace

from stowplan.groups import Catalog
from stowplan.migration.availability import Availability
from stowplan.model.parse import parse_object
from tests.builders import pod, snapshot, workload
from tests.groups.test_pod_groups import service


def taken_over(count):
    names = [f"app{i:03}" for i in range(count)]
    cluster = snapshot(*map(service, names), *(pod(f"{name}-0", "n1", app=name) for name in names))
    catalog, written = Catalog.of(cluster, scheduler_name="default-scheduler"), []

    async def patch(path, body):
        written.append((path.split("/")[-2], body["status"]["sla"]["available"]))

    availability = Availability(SimpleNamespace(catalog=catalog, api=SimpleNamespace(patch=patch)))

    def take_down(name):
        availability.note(catalog.remove(cluster.pods[f"default/{name}-0"]))

    return names, availability, written, take_down


def test_a_service_that_goes_down_is_written_before_the_refreshes_that_a_new_leader_owes():
    names, availability, written, take_down = taken_over(40)
    asyncio.run(availability.reconcile())
    assert len(written) == 1
    victim = next(name for name in names if name != written[0][0])
    take_down(victim)
    asyncio.run(availability.reconcile())
    assert written[1] == (victim, False)
    for _ in names:
        asyncio.run(availability.reconcile())
    assert sorted(name for name, _ in written) == names


def test_many_services_are_refreshed_one_a_second_and_a_change_does_not_wait_for_that(monkeypatch):
    clock = SimpleNamespace(time=lambda: now, monotonic=lambda: now)
    monkeypatch.setattr("stowplan.migration.availability.time", clock)
    names, availability, written, take_down = taken_over(301)
    for quarter in range(12):
        now = 1e9 + quarter / 4
        asyncio.run(availability.reconcile())
    assert len(written) == 3
    take_down(names[-1])
    asyncio.run(availability.reconcile())
    assert written[3:] == [(names[-1], False)]


def test_the_first_record_brings_the_size_with_it_so_that_half_a_scale_up_is_not_taken_for_whole():
    definition, key = service("web"), "ElasticService/default/web"
    pods = [pod(f"web-{i}", "n1", app="web", owner="ReplicaSet") for i in range(3)]
    cluster = snapshot(definition, workload("web", 2, kind="ReplicaSet"), *pods[:2])
    catalog = Catalog.of(cluster, scheduler_name="default-scheduler")

    async def patch(_, body):
        catalog.put(parse_object(definition | {"status": body["status"]}))

    asyncio.run(Availability(SimpleNamespace(catalog=catalog, api=SimpleNamespace(patch=patch))).reconcile())
    for grown in (workload("web", 4, kind="ReplicaSet"), pods[2]):
        catalog.put(parse_object(grown))
    assert (catalog.get(key).last_whole, catalog.get(key).intact) == ((("ReplicaSet/web", 2),), False)
