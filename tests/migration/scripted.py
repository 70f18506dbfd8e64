"""The whole Migrator on a cluster in memory, with a clock and an API server that the test drives by hand."""

import asyncio
import time
from types import SimpleNamespace

from msgspec.structs import replace

from stowplan.groups.adoption import AdoptionScope
from stowplan.kube.client import ApiError
from stowplan.migration.migrator import Migrator
from stowplan.model.frozen import share
from stowplan.model.objects import Owner
from stowplan.model.parse import parse_object
from stowplan.scheduling import SchedulerCache
from tests import builders as b
from tests.planning import replay

REVISION, HASH = "deployment.kubernetes.io/revision", "pod-template-hash"


def replica(app, name, node, **options):
    made = b.pod(name, node, app=app, labels={HASH: "h"}, **options)
    made["metadata"]["ownerReferences"][0]["name"] = f"{app}-h"
    return made


def workloads(app, replicas, *, revision="1", of_replica_set=None):
    """A Deployment, and the ReplicaSet of its first revision."""
    deployment = b.workload(app, replicas)
    replica_set = b.workload(app, replicas if of_replica_set is None else of_replica_set, kind="ReplicaSet")
    deployment["metadata"]["annotations"] = {REVISION: revision}
    owner = {"kind": "Deployment", "name": app, "controller": True}
    replica_set["metadata"] |= {"name": f"{app}-h", "annotations": {REVISION: "1"}, "ownerReferences": [owner]}
    return [deployment, replica_set]


def deployment(app, *nodes):
    """Its pods are APP-0, APP-1 and so on."""
    return [*workloads(app, len(nodes)), *(replica(app, f"{app}-{n}", node) for n, node in enumerate(nodes))]


def policy(**migration):
    return replay.policy(migration=migration)


def move(pod, source, target):
    return {"action": "move", "pod": f"default/{pod}", "from": source, "to": target}


def release(node):
    return {"action": "release", "node": node}


class Scripted:
    """Evictions and patches take effect at once. No controller runs: a test `put`s the pods that one would create."""

    def __init__(self, monkeypatch, *objects, adopt=None):
        self.now = 1_800_000_000.0
        monkeypatch.setattr(time, "time", lambda: self.now)
        self.cache = SchedulerCache(scheduler_name="default-scheduler", scheduler_checks=False, wall_clock=time.time)
        if adopt:
            self.cache = SchedulerCache(scheduler_name="stowplan", scheduler_checks=False, wall_clock=time.time)
            self.cache.adoption, self.cache.webhook_works = AdoptionScope(adopt), True
        self.nodes, self.plans, self.evicted, self.requests, self.events, self.pause = {}, {}, [], [], [], None
        self.refuse = lambda path: None
        self.migrator = None
        self.put(objects)
        self.restart()

    def restart(self):
        def note(subject, reason, *_, **__):
            self.events.append(reason)

        operator = SimpleNamespace(
            api=self,
            cache=self.cache,
            state=self.cache.state,
            catalog=self.cache.catalog,
            events=SimpleNamespace(record=note, about=note),
            wake=lambda: None,
            requeue=lambda pod: None,
            is_current=lambda: True,
            report_pause=lambda why: setattr(self, "pause", why),
        )
        self.cache.forget_assumed_pods()
        self.migrator = Migrator(operator)
        asyncio.run(self.migrator.recover())

    def put(self, *objects):
        for each in b.flatten(objects):
            if each["kind"] == "Node":
                each["metadata"]["resourceVersion"] = "1"
                self.nodes[each["metadata"]["name"]] = each
            self._store(parse_object(each))

    def remove(self, *objects):
        for each in b.flatten(objects):
            self.cache.remove(parse_object(each))

    def start(self, *steps, name="plan", labels=None):
        plan = b.resource("stowplan.dev/v1alpha1", "MigrationPlan", name, labels=labels)
        plan["metadata"]["uid"], plan["spec"] = name, {"steps": list(steps), "approved": True}
        self.plans[name] = plan
        self.put(plan)
        self.run(1)

    def delete_plan(self, name="plan"):
        self.remove(self.plans.pop(name))

    def run(self, seconds, step=0.25):
        async def reconcile():
            for _ in range(round(seconds / step)):
                self.now += step
                await self.migrator._reconcile()

        asyncio.run(reconcile())

    def status(self, name="plan"):
        return self.plans[name]["status"]

    def pod(self, name):
        return self.cache.state.pods.get(f"default/{name}")

    def taints(self):
        return {
            name: [each["key"] for each in found]
            for name, node in self.nodes.items()
            if (found := node["spec"].get("taints"))
        }

    async def pages(self, kind):
        yield list(self.plans.values()), ""

    async def get(self, path):
        return self.nodes[path.rpartition("/")[2]]

    async def post(self, path, body):
        self._receive(path)
        self.evicted.append(body["metadata"]["name"])
        self.cache.remove(self.pod(self.evicted[-1]))

    async def patch(self, path, body, *_):
        self._receive(path)
        name = path.removesuffix("/status").rpartition("/")[2]
        if "/migrationplans/" in path:
            self.plans[name]["status"] = body[-1]["value"]
        elif "/nodes/" in path:
            node = self.nodes[name]
            node["metadata"]["annotations"] = _merged(
                node["metadata"].get("annotations", {}), body["metadata"].get("annotations", {})
            )
            self.put(node | {"spec": _merged(node["spec"], body["spec"])})
        else:
            pod, change = self.pod(name), body["metadata"]
            labels, notes = (_merged(getattr(pod, key), change.get(key, {})) for key in ("labels", "annotations"))
            owner = Owner("ReplicaSet", f"{labels['app']}-h") if HASH in labels else None
            self._store(replace(pod, labels=share(labels), annotations=share(notes), owner=owner))
            if "ownerReferences" in change:
                self.cache.remove(pod)

    def _receive(self, path):
        self.requests.append(path)
        if status := self.refuse(path):
            raise ApiError(status, "refused")

    def _store(self, record):
        self.cache.put(record)
        if self.migrator:
            self.migrator.on_pod_changed(record.key)


def _merged(old, change):
    return {key: value for key, value in {**old, **change}.items() if value is not None}
