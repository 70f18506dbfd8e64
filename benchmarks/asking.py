"""Calls the extender's filter as kube-scheduler does: over one connection, with every node on offer."""

import contextlib
import http.client
import json
import time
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
        self._connection.request("POST", "/filter", request)
        return bool(json.load(self._connection.getresponse())["NodeNames"])

    def close(self) -> None:
        self._connection.close()


def times(urls: list[str], nodes: list[str], pod: dict, *, seconds: float) -> list[list[float]]:
    """The milliseconds of each server's answers, once the pod is planned. They are asked in turn."""
    with contextlib.ExitStack() as stack:
        taken = {stack.enter_context(contextlib.closing(Asker(url, nodes))): [] for url in urls}
        request = next(iter(taken)).request(pod)
        while not all(asker.passes(request) for asker in taken):
            time.sleep(_PAUSE)
        end = time.perf_counter() + seconds
        while time.perf_counter() < end:
            for asker, own in taken.items():
                time.sleep(_PAUSE)
                started = time.perf_counter()
                assert asker.passes(request)
                own.append(1000 * (time.perf_counter() - started))
        return list(taken.values())
