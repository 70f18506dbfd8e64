"""The real kopf and its informer, against a small API server whose watch sends only what the test lets through."""

import asyncio
import json
import random

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from stowplan.kube import kopf_operator
from stowplan.kube.client import SERVICES, Api
from stowplan.kube.credentials import load_credentials
from stowplan.kube.kopf_informer import KopfInformer
from tests.runtime.test_command import kubeconfig


def served(plural, kind, namespaced=False):
    verbs = ["list", "watch", "patch"]
    return {"resources": [{"name": plural, "kind": kind, "singularName": "", "namespaced": namespaced, "verbs": verbs}]}


def group(name, version):
    return {"name": name, "preferredVersion": {"version": version}, "versions": [{"version": version}]}


DISCOVERY = {
    "/api": {"versions": ["v1"]},
    "/api/v1": served("namespaces", "Namespace"),
    "/apis": {"groups": [group("stowplan.dev", "v1alpha1"), group("apiextensions.k8s.io", "v1")]},
    "/apis/apiextensions.k8s.io/v1": served("customresourcedefinitions", "CustomResourceDefinition"),
    "/apis/stowplan.dev/v1alpha1": served(SERVICES.plural, SERVICES.name, namespaced=True),
}


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


class Server:
    """Starts with thirty objects. `told` has the name and version of each change that the informer has passed on."""

    def __init__(self, folder):
        self.objects, self.version, self.namespace_lists, self.told, self.refusal = {}, 70, 0, [], None
        self._config, self._events = folder / "config", asyncio.Queue()
        for i in range(30):
            self.write("ADDED", f"old{i}")

    def run(self, scenario):
        async def main():
            async with RawTestServer(self._answer) as http:
                self._config.write_text(kubeconfig(f"http://127.0.0.1:{http.port}"))
                credentials = load_credentials(self._config)
                async with Api(credentials) as api:
                    self.informer = KopfInformer(api, SERVICES, self._take)
                    jobs = asyncio.gather(self.informer.run(), kopf_operator.run_kopf(credentials, [self.informer]))
                    await until(self.informer.listed.is_set)
                    assert len(self.told) == 30
                    self.told.clear()
                    await scenario()
                    jobs.cancel()

        asyncio.run(main())

    def write(self, kind, name, **metadata):
        self.version += 1
        uid = str(self.version) if kind == "ADDED" else self.objects[name]["metadata"]["uid"]
        metadata |= {"name": name, "namespace": "shop", "uid": uid, "resourceVersion": str(self.version)}
        self.objects[name] = written = {"metadata": metadata}
        if kind == "DELETED":
            del self.objects[name]
        return {"type": kind, "object": written}

    def send(self, *events):
        self._events.put_nowait(events)

    def _take(self, name, raw):
        self.told.append((name[1], raw and int(json.loads(bytes(raw))["metadata"]["resourceVersion"])))

    async def _answer(self, request):
        if self.refusal:
            return web.json_response({"kind": "Status", "code": self.refusal}, status=self.refusal)
        if not request.path.endswith(SERVICES.plural):
            if "watch" in request.query:  # Of CRDs: it stays open, and nothing happens.
                await web.StreamResponse().prepare(request)
                await asyncio.Event().wait()
            return web.json_response(DISCOVERY.get(request.path, {}))
        if "watch" in request.query:
            await (response := web.StreamResponse()).prepare(request)
            while events := await self._events.get():
                await response.write("".join(json.dumps(each) + "\n" for each in events).encode())
            return response
        items = [] if "fieldSelector" in request.query else list(self.objects.values())
        self.namespace_lists += bool(items) and "/namespaces/" in request.path
        start = int(request.query.get("continue", 0))
        end = start + 20 if "limit" in request.query else len(items)
        metadata = {"resourceVersion": str(self.version), "continue": str(end) if end < len(items) else ""}
        return web.json_response({"metadata": metadata, "items": items[start:end]})


@pytest.fixture
def server(tmp_path):
    return Server(tmp_path)


def test_events_arrive_in_the_order_in_which_they_happened(server):
    """kopf is quicker with an object that it has just handled. This also fails if a new kopf delays a handler."""

    async def scenario():
        chance, events = random.Random(0), []
        for _ in range(40):
            names = [f"old{chance.randrange(60)}" for _ in range(15)]
            events += (batch := [server.write("MODIFIED" if n in server.objects else "ADDED", n) for n in names])
            server.send(*batch)
            await asyncio.sleep(chance.random() / 100)
        await until(lambda: server.told and server.told[-1][1] == server.version)
        assert [version for _, version in server.told] == list(range(101, 101 + len(events)))

    server.run(scenario)


def test_namespaces_are_listed_only_when_the_watch_is_behind_and_then_once_each(server):
    async def scenario():
        server.send(server.write("ADDED", "web", annotations={"kopf.zalando.org/last-handled-configuration": "{"}))
        await until(lambda: server.told)
        await server.informer.sync(["shop"])
        assert server.namespace_lists == 0
        server.version += 5
        for namespace in ("shop", "shop", "bank", "shop"):
            await server.informer.sync([namespace])
        assert (server.namespace_lists, server.told) == (2, [("web", 101)])

    server.run(scenario)


def test_late_events_do_not_undo_what_sync_has_read(server):
    async def scenario():
        late = [server.write(kind, "web") for kind in ("ADDED", "DELETED", "ADDED", "MODIFIED")]
        await server.informer.sync(["shop"])
        assert server.told == [("web", 104)]
        server.send(*late, server.write("DELETED", "web"))
        await until(lambda: ("web", None) in server.told)
        assert server.told == [("web", 104), ("web", 105), ("web", None)]

    server.run(scenario)


@pytest.mark.parametrize("code", [410, 500])
def test_changes_during_a_broken_watch_are_noticed(server, code, monkeypatch):
    """kopf lists again after a 410, and gives up on any other error in the stream."""
    monkeypatch.setattr(kopf_operator, "_GIVEN_UP_AFTER", 1)

    async def scenario():
        server.write("DELETED", "old3")
        server.write("MODIFIED", "old25")
        server.send({"type": "ERROR", "object": {"code": code}})
        server.send()
        await until(lambda: len(server.told) == 2 and server.informer.current)
        assert server.told == [("old25", 102), ("old3", None)]

    server.run(scenario)


def test_it_recovers_from_an_error_that_kopf_gives_up_on(server, monkeypatch):
    monkeypatch.setattr(kopf_operator, "_GIVEN_UP_AFTER", 1)

    async def scenario():
        server.refusal = 400
        server.send()
        await until(lambda: not server.informer.current)
        server.write("DELETED", "old3")
        server.refusal = None
        await until(lambda: server.informer.current)
        assert server.told == [("old3", None)]

    server.run(scenario)
