"""Calls the extender's filter as kube-scheduler does: over one connection, with every node on offer."""

import http.client
import json
import time
from urllib.parse import urlsplit

_PAUSE = 0.01


class Asker:
    def __init__(self, url: str, nodes: list[str]) -> None:
        self._connection = http.client.HTTPConnection(urlsplit(url).netloc)
        self._names = json.dumps(nodes, separators=(",", ":"))

    def passes(self, pod: dict) -> bool:
        self._connection.request("POST", "/filter", f'{{"Pod":{json.dumps(pod)},"NodeNames":{self._names}}}'.encode())
        return bool(json.load(self._connection.getresponse())["NodeNames"])


def times(url: str, nodes: list[str], pod: dict, *, seconds: float) -> list[float]:
    """The milliseconds of each answer, once the pod is planned."""
    asker, taken = Asker(url, nodes), []
    while not asker.passes(pod):
        time.sleep(_PAUSE)
    end = time.perf_counter() + seconds
    while (started := time.perf_counter()) < end:
        assert asker.passes(pod)
        taken.append(1000 * (time.perf_counter() - started))
        time.sleep(_PAUSE)
    return taken
