"""Calls the extender's filter as kube-scheduler does: over one connection, with every node as a candidate."""

import http.client
import json
import time
from contextlib import closing
from typing import NamedTuple
from urllib.parse import urlsplit

_PAUSE = 0.01


class Asker:
    """An HTTP client for an extender's `filter` and `bind` verbs."""

    def __init__(self, url: str, nodes: list[str]) -> None:
        self._connection = http.client.HTTPConnection(urlsplit(url).netloc)
        self._connection.connect()
        self._names = json.dumps(nodes, separators=(",", ":"))

    def request(self, pod: dict) -> bytes:
        return f'{{"Pod":{json.dumps(pod)},"NodeNames":{self._names}}}'.encode()

    def passes(self, request: bytes) -> bool:
        return bool(self._call("filter", request)["NodeNames"])

    def binds(self, pod: dict) -> bool:
        """One attempt to schedule the pod."""
        own, nodes = pod["metadata"], self._call("filter", self.request(pod))["NodeNames"]
        binding = {"PodName": own["name"], "PodNamespace": own["namespace"], "PodUID": own["uid"]}
        return bool(nodes) and not self._call("bind", json.dumps(binding | {"Node": nodes[0]}).encode())["Error"]

    def close(self) -> None:
        self._connection.close()

    def _call(self, verb: str, request: bytes) -> dict:
        self._connection.request("POST", f"/{verb}", request)
        return json.load(self._connection.getresponse())


class Latency(NamedTuple):
    """The milliseconds that the operator, and then the bare server, took to answer the same request."""

    filter: float
    bare: float


def ask(url: str, bare_url: str, nodes: list[str], pod: dict, *, seconds: float) -> list[Latency]:
    """Asks the operator and the bare server in turn, once the operator has chosen the pod's node."""
    with closing(Asker(url, nodes)) as operator, closing(Asker(bare_url, nodes)) as bare:
        request = operator.request(pod)
        while not (operator.passes(request) and bare.passes(request)):
            time.sleep(_PAUSE)
        end, latencies = time.perf_counter() + seconds, []
        while time.perf_counter() < end:
            latencies.append(Latency(_milliseconds(operator, request), _milliseconds(bare, request)))
        return latencies


def _milliseconds(asker: Asker, request: bytes) -> float:
    time.sleep(_PAUSE)
    started = time.perf_counter()
    assert asker.passes(request)
    return 1000 * (time.perf_counter() - started)
