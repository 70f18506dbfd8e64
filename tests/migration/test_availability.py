import asyncio
from types import SimpleNamespace

from stowplan.migration.availability import Availability
from stowplan.services.sets import Catalog
from tests.builders import pod, snapshot
from tests.services.test_sets import service


def test_a_service_that_goes_down_is_written_before_the_refreshes_that_a_new_leader_owes():
    names = [f"app{i:02}" for i in range(40)]
    cluster = snapshot(*map(service, names), *(pod(f"{name}-0", "n1", app=name) for name in names))
    catalog, written = Catalog.of(cluster, scheduler_name="default-scheduler"), []

    async def patch(path, body):
        written.append((path.split("/")[-2], body["status"]["sla"]["available"]))

    availability = Availability(SimpleNamespace(catalog=catalog, api=SimpleNamespace(patch=patch)))
    asyncio.run(availability.round())
    assert len(written) == 1
    victim = next(name for name in names if name != written[0][0])
    availability.note(catalog.remove(cluster.pods[f"default/{victim}-0"]))
    asyncio.run(availability.round())
    assert written[1] == (victim, False)
    for _ in names:
        asyncio.run(availability.round())
    assert sorted(name for name, _ in written) == names
