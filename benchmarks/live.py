"""Helpers for benchmarks on a real control plane: start a scheduler, create objects in bulk, and time bindings."""

import asyncio
import contextlib
import json
import ssl
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

import aiohttp
import requests

from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.harness.processes import Process, eventually
from tests.e2e.harness.release import NAME, NAMESPACE, Release

SPREADING, MOST_ALLOCATED = "kube-scheduler", "kube-scheduler, `MostAllocated`"
EXTENDER, DIRECT = "Stowplan, `extender`", "Stowplan, `direct`"
BINDING = {EXTENDER: "extender", DIRECT: "direct"}

_PACKING = {
    "percentageOfNodesToScore": 100,
    "pluginConfig": [{"name": "NodeResourcesFit", "args": {"scoringStrategy": {"type": "MostAllocated"}}}],
}


@contextlib.contextmanager
def quiet_cluster() -> Iterator[tuple[ControlPlane, Release]]:
    """etcd and the API server alone, so that the cores go to scheduling. Pods are bound, and never run."""
    with tempfile.TemporaryDirectory() as folder, ControlPlane(folder) as cluster:
        for process in cluster.processes[2:]:
            process.kill()
        release = Release(cluster)
        cluster.new_namespace("default-work")
        yield cluster, release


def create_all(
    cluster: ControlPlane, objects: Iterable[dict[str, Any]], connections: int = 16, *, status: dict | None = None
) -> None:
    """The API server sets a new object's status itself, so a `status` takes a second request for each."""

    async def send(session: aiohttp.ClientSession, method: str, path: str, item: dict[str, Any]) -> bytes:
        async with session.request(method, cluster.server + path, json=item) as reply:
            if not reply.ok:
                raise RuntimeError(await reply.text())
            return await reply.read()

    async def post(session: aiohttp.ClientSession, queue: Iterator[dict[str, Any]]) -> None:
        for item in queue:
            path = cluster.path(item["kind"])
            body = await send(session, "POST", path, item)
            if status:
                made = json.loads(body)
                made["status"] |= status
                await send(session, "PUT", f"{path}/{made['metadata']['name']}/status", made)

    async def run() -> None:
        connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=cluster.authority))
        headers, queue = {"Authorization": f"Bearer {cluster.token}"}, iter(objects)
        async with aiohttp.ClientSession(connector=connector, headers=headers) as session:
            await asyncio.gather(*(post(session, queue) for _ in range(connections)))

    asyncio.run(run())


def start(cluster: ControlPlane, release: Release, contender: str) -> Process:
    """Set a scheduler to work on the pods that name `stowplan`. The operator is loaded before it gets the Lease."""
    if contender not in BINDING:
        return cluster.start_stock_scheduler(schedulerName=NAME, **(_PACKING if contender == MOST_ALLOCATED else {}))
    held = {"holderIdentity": "benchmark", "leaseDurationSeconds": 3600}
    cluster.create({"kind": "Lease", "metadata": {"name": NAME, "namespace": NAMESPACE}, "spec": held})
    operator = release.start_operator(f"--binding={BINDING[contender]}")
    cluster.patch("Lease", NAME, {"spec": {"holderIdentity": ""}}, NAMESPACE)
    if contender == EXTENDER:
        release.start_scheduler(operator)
    eventually(lambda: began_leading(operator))
    return operator


def began_leading(process: Process) -> float | None:
    lines = (json.loads(line) for line in process.log().splitlines() if '"message": "Leading"' in line)
    return next((datetime.fromisoformat(line["time"]).timestamp() for line in lines), None)


class Bindings:
    """Watches pods, and records in `at` when each was first seen bound, by name."""

    def __init__(self, cluster: ControlPlane) -> None:
        self.at: dict[str, float] = {}
        self._news = threading.Condition()
        self._cluster = cluster
        threading.Thread(target=self._follow, args=[self._open("")], daemon=True).start()

    def wait_for(self, count: int, patience: float) -> None:
        """Until so many are bound, or none has been for `patience` seconds. The first may take a minute."""
        with self._news:
            while len(self.at) < count and self._news.wait(patience if self.at else 60):
                pass

    def _open(self, version: str) -> requests.Response:
        watch = self._cluster.session.get(
            self._cluster.server + self._cluster.path("Pod"),
            params={"watch": "1", "fieldSelector": "spec.nodeName!=", "resourceVersion": version},
            headers={"Accept": "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1"},
            stream=True,
        )
        watch.raise_for_status()
        return watch

    def _follow(self, watch: requests.Response) -> None:
        """Until the cluster stops. The API server may end a watch in a burst of bindings, so it is resumed."""
        version = ""
        with contextlib.suppress(requests.RequestException):
            while True:
                for event in map(json.loads, filter(None, watch.iter_lines(chunk_size=None))):
                    metadata = event["object"]["metadata"]
                    version = metadata.get("resourceVersion", "")  # An error has none, so the next watch lists anew.
                    if event["type"] != "ERROR":
                        with self._news:
                            self.at.setdefault(metadata["name"], time.time())
                            self._news.notify()
                watch = self._open(version)
