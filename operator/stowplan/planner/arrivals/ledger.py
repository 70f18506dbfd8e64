"""The cluster as the watches show it, with every promise that they do not show yet.

A promised pod, and a stand-in for a pod that does not exist yet, are placed in `state`, so every question counts them.
Their records stay unbound: `state.node_of` says where they are.
"""

import dataclasses
import time
from collections.abc import Callable, Collection

from msgspec.structs import replace

from stowplan.cluster.indexes import Buckets
from stowplan.cluster.objects import Budget, Node, Pod, Record, Resource, Workload
from stowplan.cluster.snapshot import Snapshot
from stowplan.cluster.state import ClusterState
from stowplan.planner.arrivals.daemons import Daemons, debt_key
from stowplan.planner.arrivals.promises import Admission, Promise
from stowplan.planner.arrivals.room import Room, lasts
from stowplan.services.forecast.curves import day_curves
from stowplan.services.sets import Catalog, PodSet
from stowplan.services.sets.catalog import affects_placement, key_of_resource
from stowplan.services.sets.definitions import pod_group_key


@dataclasses.dataclass
class Changes:
    """What has happened since the cycle last looked."""

    sets: set[str] = dataclasses.field(default_factory=set)
    room: bool = False
    """A pod that fitted nowhere may fit now."""
    freed: set[str] = dataclasses.field(default_factory=set)
    """The nodes that have gained room, or changed."""
    objects: bool = False
    """Something other than a pod has changed, and with it perhaps why pods wait."""
    neighbours: bool = False
    """A pod has come to a node, which may satisfy another's affinity or spread."""
    endings: set[str] = dataclasses.field(default_factory=set)
    """The nodes on which a pod has ended by itself."""


class Ledger:
    def __init__(
        self, *, scheduler_name: str, scheduler_checks: bool, wall_clock: Callable[[], float] = time.time
    ) -> None:
        self.scheduler_name = scheduler_name
        self.scheduler_checks = scheduler_checks
        self.state = ClusterState(scheduler_checks=scheduler_checks)
        self.catalog = Catalog(scheduler_name=scheduler_name)
        self.room = Room(self.state, self.catalog, wall_clock)
        self.changes = Changes()
        self.pending: dict[str, Pod] = {}
        """Our pods that the watch shows with no node and no gate, promised or not."""
        self.promises: dict[str, Promise] = {}
        self.kept: dict[str, Pod] = {}
        """The stand-ins that hold room, by the key under which it was kept."""
        self.on_revoked: Callable[[Admission], None] = lambda admission: None
        self._kept_for: Buckets[str, str] = Buckets()
        self._set_of_kept: dict[str, str] = {}
        self._daemons = Daemons(self.state)

    # What the watches show

    def put(self, record: Record) -> set[str]:
        """Take in a new or changed object. Returns the keys of the sets that it touches."""
        old = self.state.objects.table(type(record)).get(record.key)
        if isinstance(record, Pod) and old is not None and old.uid != record.uid:
            return self.remove(old) | self.put(record)
        policy, keys = self.catalog.policy, self.catalog.put(record)
        self.room.draining.put(record, old)
        if isinstance(record, Pod):
            self._put_pod(record, old, keys)
        else:
            self.state.add(record)
            self._follow_curves(record)
            if old is None or _essence(old) != _essence(record):
                self._note(record, keys, repriced=affects_placement(policy, self.catalog.policy), gone=False)
        return keys

    def remove(self, record: Record) -> set[str]:
        policy, keys = self.catalog.policy, self.catalog.remove(record)
        self.room.draining.remove(record)
        if isinstance(record, Pod):
            self._break_promise(record.key)
            self._leave(record, ended=True)
            self.state.remove(record)
            self.pending.pop(record.key, None)
            self.changes.sets |= keys
        else:
            self.state.remove(record)
            self._follow_curves(record)
            self._note(record, keys, repriced=affects_placement(policy, self.catalog.policy), gone=True)
        return keys

    def take_changes(self) -> Changes:
        self.settle_daemons()
        self.room.draining.tick()
        changes, self.changes = self.changes, Changes()
        return changes

    def settle_daemons(self) -> None:
        """Keep room for the DaemonSet pods that nodes are owed."""
        for key, due, node in self._daemons.settle():
            if due is None:
                self.drop(key)
            elif key not in self.kept or self.kept[key].needs != due.needs:
                self.keep(key, due, node)

    def daemon_claims(self, pods: Collection[Pod]) -> dict[str, tuple[str, str]]:
        """For DaemonSet pods that are ours to place: by UID, the key and the node of the room kept for them."""
        owners = ((pod, self.state.objects.owner_of(pod)) for pod in pods if pod.daemon)
        debts = (
            (pod.uid, debt_key(owner.key, node), node)
            for pod, owner in owners
            if owner
            for node in self.state.eligible_nodes(pod)
        )
        return {uid: (key, node) for uid, key, node in debts if key in self.kept}

    def pod_set(self, key: str, *, ignoring: Collection[str] = ()) -> PodSet:
        """The set, with its promised pods as bound. Room kept for it crowds a domain, as a terminating pod does."""
        found = self.catalog.get(key, self._as_promised)
        kept = tuple(self._as_placed(self.kept[each]) for each in self._kept_for.at(key) if each not in ignoring)
        return dataclasses.replace(found, terminating=found.terminating + kept) if kept else found

    def snapshot(self) -> Snapshot:
        return self.state.snapshot(self.overlay())

    def overlay(self) -> dict[str, Pod]:
        """What a planner must see differently: promised pods are bound, and stand-ins are pods that cannot be moved."""
        pods = {key: self._as_promised(promise.pod) for key, promise in self.promises.items()}
        for pod in self.kept.values():
            pods[pod.key] = replace(self._as_placed(pod), owner=pod.owner if pod.daemon else None)
        return pods

    def undo_trials(self) -> None:
        for pod in list(self.state.pods.values()):
            rightly_placed = pod.node_name or pod.key in self.promises or pod.key in self.kept or self._nominee(pod)
            if not rightly_placed and (node := self.state.unplace(pod)):
                self.room.touch(node)

    # Promises

    def promise(self, admission: Admission, pod: Pod, node: str, *, follows: bool = False) -> None:
        promise = self.promises[pod.key] = Promise(self.pending[pod.key], node, admission, follows)
        admission.promises.append(promise)
        admission.unbound += 1
        self.redirect(promise, node)

    def redirect(self, promise: Promise, node: str) -> None:
        self.room.touch(promise.node)
        promise.node = node
        self._stand(promise.pod, node)

    def confirm(self, promise: Promise) -> None:
        """The pod is bound. Its promise stays until the watch shows that too."""
        if not promise.bound:
            promise.bound = promise.sent = True
            promise.admission.unbound -= 1
            if promise.admission.done:
                promise.admission.after = None  # Or a busy set's admissions would form an ever longer chain.

    def revoke(self, admission: Admission) -> None:
        """Take back every promise that has not been sent. Those pods are planned again."""
        for promise in admission.promises:
            if not promise.sent and self.promises.get(promise.pod.key) is promise:
                del self.promises[promise.pod.key]
                self.state.unplace(promise.pod)
                self.room.touch(promise.node)
                self.changes.room = True
                self.changes.sets |= {admission.set_key, self.catalog.key_of(promise.pod)}
        if not admission.revoked:
            admission.revoked = True
            self.on_revoked(admission)
            for dependant in admission.dependants:
                self.revoke(dependant)

    def holds(self, promise: Promise) -> bool:
        """Whether the promise is still in force, and its node can still take the pod."""
        return self.promises.get(promise.pod.key) is promise and self.state.why_not(promise.pod, promise.node) is None

    # Room for pods that do not exist yet

    def keep(self, key: str, pod: Pod, node: str) -> None:
        """Hold room on a node for a pod like this one, until `drop`. No real pod may have `key` as its own."""
        self.drop(key)
        if pod.key != key or not pod.pending:
            pod = replace(pod, key=key, uid=key, node_name=None, phase="Pending", ready=False, deleted=None)
        self.kept[key] = pod
        self._stand(pod, node)
        if not pod.daemon:
            self._set_of_kept[key] = self.catalog.key_of(pod)
            self._kept_for.add(self._set_of_kept[key], key)
            self.changes.sets.add(self._set_of_kept[key])

    def drop(self, key: str) -> None:
        if stand_in := self.kept.pop(key, None):
            self._leave(stand_in, ended=False)
            self.state.remove(stand_in)
            if set_key := self._set_of_kept.pop(key, None):
                self._kept_for.discard(set_key, key)
                self.changes.sets.add(set_key)

    def forget_promises(self) -> None:
        """For a replica that no longer leads: what it planned is void, and the watch will show what it sent."""
        for promise in list(self.promises.values()):
            promise.sent = False
            self.revoke(promise.admission)
        for key in list(self._set_of_kept):
            self.drop(key)

    def _put_pod(self, pod: Pod, old: Pod | None, keys: set[str]) -> None:
        ours = pod.scheduler_name == self.scheduler_name
        if ours and pod.pending and not pod.gates:
            self.pending[pod.key] = pod
        else:
            self.pending.pop(pod.key, None)
        promise, node = self.promises.get(pod.key), None if pod.finished else pod.node_name or self._nominee(pod)
        if promise and pod.node_name:
            self.confirm(self.promises.pop(pod.key))
        elif promise and pod.pending and (promise.sent or promise.pod.shape == pod.shape):
            promise.pod, node = pod, promise.node
        elif promise:
            self._break_promise(pod.key)
        if old is not None and self.state.node_of(old) == node and _alike(old, pod):
            self._store(pod, node)
            return
        self._leave(pod, ended=pod.finished)
        self._stand(pod, node)
        if node and pod.node_name and self.promises:
            self._make_way(pod, node)
        self.changes.sets |= keys if ours else keys - {f"Pod/{pod.key}"}

    def _make_way(self, pod: Pod, node: str) -> None:
        """A pod that we did not place, such as by a former leader's late binding, may fill a promised domain."""
        key, nodes = self.catalog.key_of(pod), self.state.nodes
        service = self.catalog.service(key)
        if not (service and (rule := service.spec.anti_collocation) and node in nodes):
            return
        pod_set = self.pod_set(key, ignoring=self.kept)
        domain = pod_set.domain_of(nodes[node])
        if pod_set.crowding(nodes, count_outgoing=False)[domain] <= rule.max_per_domain:
            return
        for promise in [self.promises[each.key] for each in pod_set.bound if each.key in self.promises]:
            if not promise.sent and promise.node in nodes and pod_set.domain_of(nodes[promise.node]) == domain:
                self.revoke(promise.admission)

    def _nominee(self, pod: Pod) -> str | None:
        """The node on which another scheduler has made room for the pod."""
        return pod.nominated_node if pod.pending and pod.scheduler_name != self.scheduler_name else None

    def _as_promised(self, pod: Pod) -> Pod:
        return self._as_placed(pod) if pod.key in self.promises else pod

    def _as_placed(self, pod: Pod) -> Pod:
        return replace(pod, node_name=self.state.node_of(pod))

    def _store(self, pod: Pod, node: str | None) -> None:
        if node is None or node == pod.node_name:
            self.state.add(pod)
        elif self.state.node_of(pod) != node or self.state.pods[pod.key] is not pod:
            self.state.place(pod, node)

    def _stand(self, pod: Pod, node: str | None) -> None:
        self._store(pod, node)
        if node:
            self.room.touch(node)
            self.changes.neighbours = True
            if pod.daemon and pod.node_name:
                self._daemons.touch(node)

    def _leave(self, pod: Pod, *, ended: bool) -> None:
        if node := self.state.node_of(pod):
            self.room.touch(node)
            self.changes.room = True
            self.changes.freed.add(node)
            if ended and pod.node_name and not lasts(replace(pod, deleted=None)):
                self.changes.endings.add(node)
            if pod.daemon and pod.node_name:
                self._daemons.touch(node)

    def _break_promise(self, key: str) -> None:
        if promise := self.promises.get(key):
            promise.sent = False
            self.revoke(promise.admission)

    def _follow_curves(self, record: Record) -> None:
        if isinstance(record, Resource) and record.kind == "ElasticService":
            service = self.catalog.service(key := key_of_resource(record))
            old, new = (
                self.state.objects.day_curves.get(key.partition("/")[2]),
                day_curves(service) if service else None,
            )
            if old != new:
                self.changes.room = True
                if old:
                    self.state.remove(old)
                if new:
                    self.state.add(new)

    def _note(self, record: Record, keys: set[str], *, repriced: bool, gone: bool) -> None:
        self.changes.sets |= keys
        if not isinstance(record, Workload | Resource | Budget):
            self.changes.room = self.changes.objects = True
        if isinstance(record, Node):
            self.changes.freed.add(record.key)
            self.room.touch_node(record.key)
            self._daemons.touch(record.key)
        elif isinstance(record, Workload) and record.kind == "DaemonSet":
            self._daemons.follow(record, gone=gone)
        for node in self.state.nodes if repriced else ():
            self.room.touch_node(node)


def _alike(old: Pod, new: Pod) -> bool:
    """Whether placement cannot tell two versions of a pod apart."""
    return (
        (old.finished, old.terminating, old.gates) == (new.finished, new.terminating, new.gates)
        and (old.needs, old.labels, old.owner) == (new.needs, new.labels, new.owner)
        and (new.node_name is not None or pod_group_key(old) == pod_group_key(new))
    )


def _essence(record: Record) -> object:
    """The object without what a mere heartbeat or status update changes."""
    if isinstance(record, Resource):
        return record.raw.get("spec"), (record.raw.get("status") or {}).get("sla")
    return replace(record, resource_version="") if isinstance(record, Node | Workload) else record
