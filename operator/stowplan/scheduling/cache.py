"""The cluster as the watches show it, with every promise that they do not show yet.

A promised pod, and a stand-in for a pod that does not exist yet, are placed in `state`, so every question counts them.
Their records stay unbound: `state.node_of` says where they are.
"""

import dataclasses
import time
from collections.abc import Callable, Collection

from msgspec.structs import replace

from stowplan.groups import Catalog, PodGroup
from stowplan.groups.catalog import affects_placement, key_of_resource
from stowplan.groups.definitions import pod_group_key
from stowplan.groups.forecast.curves import day_curves
from stowplan.groups.pod_group import GroupKey, lone_key
from stowplan.model.objects import DisruptionBudget, Node, Pod, Record, Resource, Workload
from stowplan.model.snapshot import Snapshot
from stowplan.scheduling.assumed import AssumedPod, GangBinding, Reservation
from stowplan.scheduling.daemons import Daemons, debt_key
from stowplan.scheduling.ranking import NodeRanking, lasts
from stowplan.state.cluster_state import ClusterState


@dataclasses.dataclass
class Changes:
    """What has happened since the cycle last looked."""

    groups: set[str] = dataclasses.field(default_factory=set)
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


class SchedulerCache:
    def __init__(
        self, *, scheduler_name: str, scheduler_checks: bool, wall_clock: Callable[[], float] = time.time
    ) -> None:
        self.scheduler_name = scheduler_name
        self.scheduler_checks = scheduler_checks
        self.catalog = Catalog(scheduler_name=scheduler_name)
        self.state = ClusterState(None, self.catalog, scheduler_checks=scheduler_checks)
        self.ranking = NodeRanking(self.state, wall_clock)
        self.changes = Changes()
        self.pending: dict[str, Pod] = {}
        """Our pods that the watch shows with no node and no gate, promised or not."""
        self.assumed_pods: dict[str, AssumedPod] = {}
        self.reserved: dict[str, Pod] = {}
        """The stand-ins that hold room, by the key under which it was kept."""
        self.on_revoked: Callable[[GangBinding], None] = lambda gang: None
        self._reserved_for: dict[str, str] = {}
        self._daemons = Daemons(self.state)

    # What the watches show

    def put(self, record: Record) -> set[str]:
        """Take in a new or changed object. Returns the keys of the sets that it touches."""
        old = self.state.objects.table(type(record)).get(record.key)
        if isinstance(record, Pod) and old is not None and old.uid != record.uid:
            return self.remove(old) | self.put(record)
        policy, keys = self.catalog.policy, self.catalog.put(record)
        self.ranking.end_times.put(record, old)
        if isinstance(record, Pod):
            self._put_pod(record, old, keys)
        else:
            self.state.add(record)
            self._follow_curves(record)
            if old is None or _essence(old) != _essence(record):
                self._note(record, keys, new_policy=affects_placement(policy, self.catalog.policy), gone=False)
        return keys

    def remove(self, record: Record) -> set[str]:
        policy, keys = self.catalog.policy, self.catalog.remove(record)
        self.ranking.end_times.remove(record)
        if isinstance(record, Pod):
            self._break_assumed(record.key)
            self._leave(record, ended=True)
            self.state.remove(record)
            self.pending.pop(record.key, None)
            self.changes.groups |= keys
        else:
            self.state.remove(record)
            self._follow_curves(record)
            self._note(record, keys, new_policy=affects_placement(policy, self.catalog.policy), gone=True)
        return keys

    def take_changes(self) -> Changes:
        self.settle_daemons()
        self.ranking.end_times.tick()
        changes, self.changes = self.changes, Changes()
        return changes

    def settle_daemons(self) -> None:
        """Keep room for the DaemonSet pods that nodes are owed."""
        for key, due, node in self._daemons.settle():
            if due is None:
                self.unreserve(key)
            elif key not in self.reserved or self.reserved[key].constraints != due.constraints:
                self.reserve(key, due, node)

    def match_daemons(self, pods: Collection[Pod]) -> dict[str, Reservation]:
        """The reservations, by UID, of the DaemonSet pods among these."""
        owners = ((pod, self.state.objects.owner_of(pod)) for pod in pods if pod.daemon)
        debts = (
            (pod.uid, debt_key(owner.key, node), node)
            for pod, owner in owners
            if owner
            for node in self.state.eligible_nodes(pod)
        )
        return {uid: Reservation(key, node) for uid, key, node in debts if key in self.reserved}

    def pod_group(self, key: GroupKey) -> PodGroup:
        """The group, with its assumed pods as bound."""
        return self.catalog.get(key, self._as_assumed)

    def snapshot(self) -> Snapshot:
        return self.state.snapshot(self.overlay())

    def overlay(self) -> dict[str, Pod]:
        """What a planner must see differently: promised pods are bound, and stand-ins are pods that cannot be moved."""
        pods = {key: self._as_assumed(assumed.pod) for key, assumed in self.assumed_pods.items()}
        for pod in self.reserved.values():
            pods[pod.key] = replace(self._as_placed(pod), owner=pod.owner if pod.daemon else None)
        return pods

    def undo_trials(self) -> None:
        for pod in list(self.state.pods.values()):
            rightly_placed = (
                pod.node_name or pod.key in self.assumed_pods or pod.key in self.reserved or self._nominee(pod)
            )
            if not rightly_placed:
                self.state.unplace(pod)

    # Promises

    def assume(self, gang: GangBinding, pod: Pod, node: str, *, follows: bool = False) -> None:
        assumed = self.assumed_pods[pod.key] = AssumedPod(self.pending[pod.key], node, gang, follows)
        gang.assumed_pods.append(assumed)
        gang.unbound += 1
        self.redirect(assumed, node)

    def redirect(self, assumed: AssumedPod, node: str) -> None:
        assumed.node = node
        self._stand(assumed.pod, node)

    def confirm(self, assumed: AssumedPod) -> None:
        """The pod is bound. Its promise stays until the watch shows that too."""
        if not assumed.bound:
            assumed.bound = assumed.sent = True
            assumed.gang.unbound -= 1
            if assumed.gang.done:
                assumed.gang.after = None  # Or a busy set's admissions would form an ever longer chain.

    def revoke(self, gang: GangBinding) -> None:
        """Take back every promise that has not been sent. Those pods are planned again."""
        for assumed in gang.assumed_pods:
            if not assumed.sent and self.assumed_pods.get(assumed.pod.key) is assumed:
                del self.assumed_pods[assumed.pod.key]
                self.state.unplace(assumed.pod)
                self.changes.room = True
                self.changes.groups |= {gang.group_key, self.catalog.key_of(assumed.pod)}
        if not gang.revoked:
            gang.revoked = True
            self.on_revoked(gang)
            for dependant in gang.dependants:
                self.revoke(dependant)

    def holds(self, assumed: AssumedPod) -> bool:
        """Whether the promise is still in force, and its node can still take the pod."""
        return (
            self.assumed_pods.get(assumed.pod.key) is assumed and self.state.why_not(assumed.pod, assumed.node) is None
        )

    # Room for pods that do not exist yet

    def reserve(self, key: str, pod: Pod, node: str) -> None:
        """Hold room on a node for a pod like this one, until `unreserve`. No real pod may have `key` as its own."""
        self.unreserve(key)
        waiting = {"node_name": None, "phase": "Pending", "ready": False, "deleted": None}
        pod = self.reserved[key] = replace(pod, key=key, uid=key, placeholder=True, **waiting)
        self._stand(pod, node)
        if not pod.daemon:
            self._reserved_for[key] = self.catalog.key_of(pod)
            self.changes.groups.add(self._reserved_for[key])

    def unreserve(self, key: str) -> None:
        if placeholder := self.reserved.pop(key, None):
            self._leave(placeholder, ended=False)
            self.state.remove(placeholder)
            if group_key := self._reserved_for.pop(key, None):
                self.changes.groups.add(group_key)

    def forget_assumed_pods(self) -> None:
        """For a replica that no longer leads: what it planned is void, and the watch will show what it sent."""
        for assumed in list(self.assumed_pods.values()):
            assumed.sent = False
            self.revoke(assumed.gang)
        for key in list(self._reserved_for):
            self.unreserve(key)

    def _put_pod(self, pod: Pod, old: Pod | None, keys: set[str]) -> None:
        ours = pod.scheduler_name == self.scheduler_name
        if ours and pod.pending and not pod.gates:
            self.pending[pod.key] = pod
        else:
            self.pending.pop(pod.key, None)
        assumed, node = self.assumed_pods.get(pod.key), None if pod.finished else pod.node_name or self._nominee(pod)
        if assumed and pod.node_name:
            self.confirm(self.assumed_pods.pop(pod.key))
        elif assumed and pod.pending and (assumed.sent or assumed.pod.shape == pod.shape):
            assumed.pod, node = pod, assumed.node
        elif assumed:
            self._break_assumed(pod.key)
        if old is not None and self.state.node_of(old) == node and _alike(old, pod):
            self._store(pod, node)
            return
        self._leave(pod, ended=pod.finished)
        self._stand(pod, node)
        if node and pod.node_name and self.assumed_pods:
            self._make_way(pod)
        self.changes.groups |= keys if ours else keys - {lone_key(pod)}

    def _make_way(self, pod: Pod) -> None:
        """A sibling that we did not place, such as by a former leader's late binding, may fill a planned domain."""
        if (service := self.catalog.service_of(pod)) and service.spec.anti_collocation:
            for each in self.catalog.group_of(pod).members:
                if (assumed := self.assumed_pods.get(each.key)) and not assumed.sent and not self.holds(assumed):
                    self.revoke(assumed.gang)

    def _nominee(self, pod: Pod) -> str | None:
        """The node on which another scheduler has made room for the pod."""
        return pod.nominated_node if pod.pending and pod.scheduler_name != self.scheduler_name else None

    def _as_assumed(self, pod: Pod) -> Pod:
        return self._as_placed(pod) if pod.key in self.assumed_pods else pod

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
            self.changes.neighbours = True
            if pod.daemon and pod.node_name:
                self._daemons.touch(node)

    def _leave(self, pod: Pod, *, ended: bool) -> None:
        if node := self.state.node_of(pod):
            self.changes.room = True
            self.changes.freed.add(node)
            if ended and pod.node_name and not lasts(replace(pod, deleted=None)):
                self.changes.endings.add(node)
            if pod.daemon and pod.node_name:
                self._daemons.touch(node)

    def _break_assumed(self, key: str) -> None:
        if assumed := self.assumed_pods.get(key):
            assumed.sent = False
            self.revoke(assumed.gang)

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

    def _note(self, record: Record, keys: set[str], *, new_policy: bool, gone: bool) -> None:
        self.changes.groups |= keys
        if new_policy or not isinstance(record, Workload | Resource | DisruptionBudget):
            self.changes.room = self.changes.objects = True
        if isinstance(record, Node):
            self.changes.freed.add(record.key)
            self._daemons.touch(record.key)
        elif isinstance(record, Workload) and record.kind == "DaemonSet":
            self._daemons.follow(record, gone=gone)


def _alike(old: Pod, new: Pod) -> bool:
    """Whether placement cannot tell two versions of a pod apart."""
    return (
        (old.finished, old.terminating, old.gates) == (new.finished, new.terminating, new.gates)
        and (old.constraints, old.labels, old.owner) == (new.constraints, new.labels, new.owner)
        and (new.node_name is not None or pod_group_key(old) == pod_group_key(new))
    )


def _essence(record: Record) -> object:
    """The object without what a mere heartbeat or status update changes."""
    if isinstance(record, Resource):
        return record.raw.get("spec"), (record.raw.get("status") or {}).get("sla")
    return replace(record, resource_version="") if isinstance(record, Node | Workload) else record
