import asyncio

import msgspec

from stowplan.kube.client import SERVICES, Event
from stowplan.kube.confirming import ConfirmingWatch


def item(name, version):
    return msgspec.Raw(msgspec.json.encode({"metadata": {"name": name, "resourceVersion": str(version)}}))


class Server:
    """Holds thirty objects at version 100. Its watch shows only the events that the test lets through."""

    def __init__(self):
        self.objects = {f"old{i}": item(f"old{i}", i + 1) for i in range(30)}
        self.version, self.lists, self.told = 100, 0, []
        self._events = asyncio.Queue()

    async def __aenter__(self):
        self.follower = ConfirmingWatch(self, SERVICES, self._take)
        self._task = asyncio.create_task(self.follower.run())
        await self.follower.listed.wait()
        self.told.clear()
        return self

    async def __aexit__(self, *_):
        self._task.cancel()

    def _take(self, name, raw):
        self.told.append((name[1], raw and int(msgspec.json.decode(raw)["metadata"]["resourceVersion"])))

    def write(self, kind, name):
        self.version += 1
        self.objects[name] = written = item(name, self.version)
        if kind == "DELETED":
            del self.objects[name]
        return Event(kind, written)

    async def show(self, *events):
        self._events.put_nowait(list(events))
        await self._events.join()

    async def raw_pages(self, kind):
        yield list(self.objects.values()), str(self.version)

    async def watch(self, kind, version, seconds):
        while True:
            yield await self._events.get()
            self._events.task_done()

    async def cached(self, kind, namespace):
        self.lists += 1
        return list(self.objects.values())

    async def cached_version(self, kind):
        return self.version


def test_nothing_is_listed_while_the_watch_keeps_up():
    async def scenario():
        async with Server() as server:
            await server.show(server.write("ADDED", "web"))
            await server.follower.confirm(["shop"])
            assert (server.lists, server.told) == (0, [("web", 101)])

    asyncio.run(scenario())


def test_a_version_that_no_event_has_is_listed_once_for_each_namespace():
    async def scenario():
        async with Server() as server:
            server.version += 5
            for namespace in ("shop", "shop", "bank", "shop"):
                await server.follower.confirm([namespace])
            assert (server.lists, server.told) == (2, [])

    asyncio.run(scenario())


def test_late_events_do_not_undo_what_was_read_ahead():
    async def scenario():
        async with Server() as server:
            late = [server.write(kind, "web") for kind in ("ADDED", "DELETED", "ADDED", "MODIFIED")]
            await server.follower.confirm(["shop"])
            assert server.told == [("web", 104)]
            await server.show(*late)
            assert server.told == [("web", 104)]
            await server.show(server.write("DELETED", "web"))
            assert server.told[-1] == ("web", None)

    asyncio.run(scenario())
