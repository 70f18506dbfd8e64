"""Calls the extender's filter as kube-scheduler does: over one connection, with every node on offer."""

import http.client
import json
import math
import os
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

_PAUSE = 0.01


class Asker:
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


class Second(NamedTuple):
    """The milliseconds of each answer in one second."""

    filter: list[float]
    bare: list[float]
    stolen: float  # the share of the processors' time that a virtual machine's host kept from it


def ask(url: str, bare_url: str, nodes: list[str], pod: dict, *, seconds: float) -> list[Second]:
    """Asks the operator and the bare server in turn, once the pod is planned."""
    with closing(Asker(url, nodes)) as operator, closing(Asker(bare_url, nodes)) as bare:
        request = operator.request(pod)
        while not (operator.passes(request) and bare.passes(request)):
            time.sleep(_PAUSE)
        return [_ask_for_a_second(operator, bare, request) for _ in range(math.ceil(seconds))]


def _ask_for_a_second(operator: Asker, bare: Asker, request: bytes) -> Second:
    end, stolen, taken = time.perf_counter() + 1, _stolen_seconds(), {operator: [], bare: []}
    while time.perf_counter() < end:
        for asker, own in taken.items():
            time.sleep(_PAUSE)
            started = time.perf_counter()
            assert asker.passes(request)
            own.append(1000 * (time.perf_counter() - started))
    return Second(taken[operator], taken[bare], (_stolen_seconds() - stolen) / os.cpu_count())


def _stolen_seconds() -> float:
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")
