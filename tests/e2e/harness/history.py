"""The API server's own record of pods, for checking what held at every moment and not only at the end."""

import contextlib
import json
import secrets
import threading
import time
from collections import Counter

import requests
from kubernetes.utils import parse_quantity

from tests.e2e.harness.client import ALL_NAMESPACES, Client, condition
from tests.e2e.harness.objects import pod as make_pod


def holds_room(pod):
    return bool(pod["spec"].get("nodeName")) and pod["status"]["phase"] not in ("Succeeded", "Failed")


def is_ready(pod):
    return "deletionTimestamp" not in pod["metadata"] and condition(pod, "Ready").get("status") == "True"


def _requests(pod):
    total = Counter(pods=1)
    for container in pod["spec"]["containers"]:
        total.update({name: parse_quantity(size) for name, size in container["resources"].get("requests", {}).items()})
    return total


class History:
    """Follows every pod from now on. The first question ends the recording."""

    def __init__(self, cluster):
        self._cluster = cluster
        self._last_pod = f"end-of-history-{secrets.token_hex(3)}"
        self._complete = False
        listed = cluster.request("GET", cluster.path("Pod", namespace=ALL_NAMESPACES))
        self._at_start = len(listed["items"])
        self._events = [("ADDED", pod) for pod in listed["items"]]
        self.times = [time.monotonic()]
        """When each of the `moments` was seen."""
        self._thread = threading.Thread(target=self._follow, args=[listed["metadata"]["resourceVersion"]], daemon=True)
        self._thread.start()

    def events(self):
        """(type, pod) in order, beginning with the pods that were there at the start."""
        if self._thread.is_alive():
            # A watch is ordered, so once it shows this pod it has shown all that came before.
            self._cluster.create(make_pod(self._last_pod, schedulerName="nobody"))
            self._cluster.delete("Pod", self._last_pod)
            self._thread.join(60)
        assert self._complete, "the watch of pods broke off"
        return self._events

    def moments(self):
        """All pods: at the start, and after each change."""
        pods = {}
        if not self._at_start:
            yield []
        for index, (kind, pod) in enumerate(self.events(), 1):
            pods[pod["metadata"]["uid"]] = pod
            if kind == "DELETED":
                del pods[pod["metadata"]["uid"]]
            if index >= self._at_start:
                yield pods.values()

    def fewest_ready(self, app):
        return min(
            sum(is_ready(pod) for pod in pods if pod["metadata"].get("labels", {}).get("app") == app)
            for pods in self.moments()
        )

    def overfilled_nodes(self):
        """The nodes, of those that still exist, whose pods' containers ever asked for more than they have."""
        room = {node["metadata"]["name"]: node["status"]["allocatable"] for node in self._cluster.list("Node")}
        used, counted, overfilled = {name: Counter() for name in room}, {}, set()
        for kind, pod in self.events():
            uid, node = pod["metadata"]["uid"], pod["spec"].get("nodeName")
            if node not in room:
                continue
            used[node].subtract(counted.pop(uid, {}))
            if kind != "DELETED" and holds_room(pod):
                counted[uid] = _requests(pod)
                used[node].update(counted[uid])
                if any(size > parse_quantity(room[node].get(name, 0)) for name, size in used[node].items()):
                    overfilled.add(node)
        return overfilled

    def _follow(self, version):
        client = Client(self._cluster.server, self._cluster.authority, self._cluster.token)
        url = client.server + client.path("Pod", namespace=ALL_NAMESPACES)
        with (
            contextlib.suppress(requests.RequestException),  # `events` reports it, if anyone asks.
            client.session,
            client.session.get(url, params={"watch": 1, "resourceVersion": version}, stream=True) as watch,
        ):
            for line in filter(None, watch.iter_lines(chunk_size=None)):
                event = json.loads(line)
                if event["type"] == "ERROR":
                    return
                if event["object"]["metadata"]["name"] == self._last_pod:
                    self._complete = True
                    return
                self._events.append((event["type"], event["object"]))
                self.times.append(time.monotonic())
