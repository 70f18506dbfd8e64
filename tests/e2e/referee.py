"""Judges whether migration did harm. It reads only the API server: its watches, and its audit log."""

import contextlib
import json
import threading
import time
from collections import Counter, defaultdict
from datetime import datetime

import requests

from tests.e2e.harness.client import Client, condition
from tests.e2e.harness.history import is_ready
from tests.e2e.harness.processes import eventually

DETACHED = "stowplan.dev/detached-from"
EMPTIED = "stowplan.dev/emptied"
# An administrator in a test changes this annotation with each cordon and uncordon, which tells them from Stowplan's.
CORDON_NOTE = "test.stowplan.dev/cordon"
# No controller can know of a pod that was lost an instant ago. A shortage that is younger than this is excused.
WATCH_LAG = 2.0
_KINDS = ("Pod", "Deployment", "StatefulSet", "PodDisruptionBudget", "Node", "MigrationPlan")


class Referee:
    """Records one namespace, the nodes and the plans from now on. A workload's name is its pods' `app` label.

    `patience` is for how many seconds a mark may outlive its plan, since the operator may be restarting.
    """

    def __init__(self, cluster, *, patience=60):
        self._cluster, self._patience = cluster, patience
        self._events, self._ended = [], False
        self.counts = Counter()
        self.longest_leftover = 0.0
        self._watchers = [self._watch(kind) for kind in _KINDS]

    def findings(self):
        """Ends the recording, and returns a sentence for each harm."""
        for kind in _KINDS:
            self._catch_up(kind)
        self._ended = True
        removals = _removals_by_stowplan(self._cluster)
        objects, found = {kind: {} for kind in _KINDS}, []
        past = defaultdict(list)  # for each workload: until when it had these Ready pods, and wanted so many
        ours, ever_detached, since = set(), set(), {}
        # One etcd stores every kind, so resource versions order the events of different watches.
        for _, at, kind, change, item in sorted(self._events, key=lambda event: event[0]):
            name, uid = item["metadata"]["name"], item["metadata"]["uid"]
            old = objects[kind].get(name)
            if kind in ("Pod", "Deployment", "StatefulSet"):
                app = _app(item) if kind == "Pod" else name
                past[app] = [each for each in past[app] if each[0] > at - WATCH_LAG] + [(at, *_standing(objects, app))]
            if kind == "Pod" and DETACHED in _annotations(item):
                ever_detached.add(uid)
            if kind == "Pod" and old and _ends(old, item):
                evicted = _is_among(item, removals)
                self.counts["evictions"] += evicted
                if evicted or (uid in ever_detached and _is_deleted_by_controller(item)):
                    ours.add(uid)
                    budget = objects["PodDisruptionBudget"].get(app)
                    harms = [_harm(ready - ours, wanted, budget, evicted) for _, ready, wanted in past[app]]
                    if is_ready(old) and all(harms):
                        found.append(f"{'evicting' if evicted else 'detaching'} {name} left {app} {harms[-1]}")
                    self.counts["excused"] += bool(is_ready(old) and harms[-1] and not all(harms))
            if kind == "Node" and old and _cordon(old)[0] != _cordon(item)[0] and _cordon(old)[1] == _cordon(item)[1]:
                found.append(f"the cordon of {name} was changed, and not by its administrator")
            if kind == "MigrationPlan" and old and _phase(old) != _phase(item):
                self.counts[_phase(item)] += 1
            objects[kind][name] = item
            if change == "DELETED":
                del objects[kind][name]
            found += self._overdue(since, at)
            listed = (objects[each].values() for each in ("Pod", "Node", "MigrationPlan"))
            since = {what: since.get(what, at) for what in _leftovers(*listed)}
        self.counts["detached"] += len(ever_detached)
        return list(dict.fromkeys(found + self._overdue(since, time.monotonic())))

    def leftovers(self):
        """The marks that no plan accounts for at this moment."""
        return list(_leftovers(*map(self._cluster.list, ("Pod", "Node", "MigrationPlan"))))

    def _catch_up(self, kind):
        """Wait until the kind's watch has shown every object as it is now."""
        listed = self._cluster.request("GET", self._cluster.path(kind))
        now = int(listed["metadata"]["resourceVersion"])
        present = {item["metadata"]["uid"]: int(item["metadata"]["resourceVersion"]) for item in listed["items"]}

        def has_caught_up():
            assert all(each.is_alive() for each in self._watchers), "a watch broke off"
            seen = {
                item["metadata"]["uid"]: None if change == "DELETED" else version
                for version, _, of_kind, change, item in list(self._events)
                if of_kind == kind and version <= now
            }
            return {uid: version for uid, version in seen.items() if version} == present

        eventually(has_caught_up)

    def _overdue(self, since, now):
        self.longest_leftover = max([self.longest_leftover, *(now - at for at in since.values())])
        return [what for what, at in since.items() if now - at > self._patience]

    def _watch(self, kind):
        cluster = self._cluster
        listed = cluster.request("GET", path := cluster.path(kind))

        def note(change, item):
            self._events.append((int(item["metadata"]["resourceVersion"]), time.monotonic(), kind, change, item))

        def follow():
            session = Client(cluster.server, cluster.authority, cluster.token).session
            query = {"watch": 1, "resourceVersion": listed["metadata"]["resourceVersion"]}
            with (
                contextlib.suppress(requests.RequestException),  # `findings` reports it.
                session,
                session.get(cluster.server + path, params=query, stream=True) as watch,
            ):
                for event in map(json.loads, filter(None, watch.iter_lines(chunk_size=None))):
                    if self._ended or event["type"] == "ERROR":
                        return
                    note(event["type"], event["object"])

        for item in listed["items"]:
            note("ADDED", item)
        thread = threading.Thread(target=follow, daemon=True)
        thread.start()
        return thread


def _harm(ready, wanted, budget, evicted):
    """A controller may take several pods down in a rollout, but never the last."""
    if wanted and not ready:
        return "with no Ready pod"
    spec = budget["spec"] if budget else {"maxUnavailable": 1}
    allowed = spec["maxUnavailable"] if "maxUnavailable" in spec else wanted - spec["minAvailable"]
    return f"with {len(ready)} of {wanted} pods Ready" if evicted and wanted - len(ready) > max(0, allowed) else None


def _standing(objects, app):
    """The UIDs of a workload's Ready pods, and how many it wants."""
    workload = objects["Deployment"].get(app) or objects["StatefulSet"].get(app)
    ready = {pod["metadata"]["uid"] for pod in objects["Pod"].values() if _app(pod) == app and is_ready(pod)}
    return ready, workload["spec"]["replicas"] if workload else 0


def _leftovers(pods, nodes, plans):
    running = [plan for plan in plans if _phase(plan) == "Running"]
    moving = {move["uid"] for plan in running for move in plan["status"].get("moves", [])}
    for pod in pods:
        metadata = pod["metadata"]
        if DETACHED in _annotations(pod) and "deletionTimestamp" not in metadata and metadata["uid"] not in moving:
            yield f"the pod {metadata['name']} is left detached from its ReplicaSet"
    # A plan's first marks come just before its first status, and `emptied` stays for as long as the plan is stored.
    stored = {plan["metadata"]["uid"] for plan in plans}
    releasing = {step.get("node") for plan in running for step in plan["spec"]["steps"]}
    for node in nodes:
        name = node["metadata"]["name"]
        for taint in node["spec"].get("taints", []):
            covered = taint.get("value") in stored if taint["key"] == EMPTIED else name in releasing
            if taint["key"].startswith("stowplan.dev/") and not covered:
                yield f"the node {name} is left with the taint {taint['key']}"


def _removals_by_stowplan(cluster):
    """For each pod's name, from when to when the API server handled each request that removed it."""
    found = defaultdict(list)
    for event in cluster.audit_events():
        target = event.get("objectRef", {})
        removes = event["verb"] == "delete" or target.get("subresource") == "eviction"
        if removes and target["resource"] == "pods" and event["responseStatus"]["code"] < 300:
            found[target["name"]].append((_epoch(event["requestReceivedTimestamp"]), _epoch(event["stageTimestamp"])))
    return found


def _is_among(pod, removals):
    """A StatefulSet's pods share names, so the time counts too. The API server cuts it to a whole second."""
    metadata = pod["metadata"]
    began = _epoch(metadata["deletionTimestamp"]) - metadata["deletionGracePeriodSeconds"]
    return any(start - 1 < began <= end for start, end in removals.get(metadata["name"], ()))


def _ends(old, pod):
    return "deletionTimestamp" in pod["metadata"] and "deletionTimestamp" not in old["metadata"]


def _is_deleted_by_controller(pod):
    """The administrators in tests either evict a pod or delete it with no grace period."""
    return pod["metadata"]["deletionGracePeriodSeconds"] > 0 and not condition(pod, "DisruptionTarget")


def _cordon(node):
    return node["spec"].get("unschedulable", False), _annotations(node).get(CORDON_NOTE)


def _app(pod):
    return pod["metadata"].get("labels", {}).get("app")


def _annotations(item):
    return item["metadata"].get("annotations", {})


def _phase(plan):
    return plan.get("status", {}).get("phase", "Proposed")


def _epoch(text):
    return datetime.fromisoformat(text).timestamp()
