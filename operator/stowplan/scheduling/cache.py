"""The scheduler cache: the cluster as the informers show it, plus assumed pods and reservations.

Assumed pods, and the placeholders that hold reservations, are placed in `state`, so every check counts them.
Their records have no node name: `state.node_of` says where they are.
"""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Callable, Collection, Iterator

from msgspec.structs import replace

from stowplan.api.demand import DemandPolicy
from stowplan.groups import Catalog, PodGroup
from stowplan.groups.adoption import AdoptionScope
from stowplan.groups.catalog import affects_placement, key_of_resource
from stowplan.groups.domains import DOMAIN_KINDS
from stowplan.groups.forecast.curves import day_curves
from stowplan.groups.kinds import gang_key
from stowplan.groups.pod_group import GroupKey, lone_key
from stowplan.model.dra.objects import ResourceClaim
from stowplan.model.objects import DisruptionBudget, Namespace, Node, Pod, Record, Resource, Workload
from stowplan.model.snapshot import Snapshot
from stowplan.scheduling.assumed import AssumedPod, GangBinding, Reservation
from stowplan.scheduling.daemons import Daemons, daemon_key
from stowplan.scheduling.ranking import NodeRanking, lasts
from stowplan.state.cluster_state import ClusterState

log = logging.getLogger(__name__)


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
    """Keeps the state and the catalog current, and notes in `changes` what the next scheduling cycle must look at."""

    def __init__(
        self, *, scheduler_name: str, scheduler_checks: bool, wall_clock: Callable[[], float] = time.time
    ) -> None:
        self.scheduler_name = scheduler_name
        self.scheduler_checks = scheduler_checks
        self.adoption = AdoptionScope()
        self.webhook_works = False
        """Whether the API server reaches our webhook, without which an adopted pod's replacement is not ours."""
        self.catalog = Catalog(scheduler_name=scheduler_name)
        self.state = ClusterState(None, self.catalog, scheduler_checks=scheduler_checks)
        self.ranking = NodeRanking(self.state, wall_clock)
        self.changes = Changes()
        self.pending: dict[str, Pod] = {}
        """Our pods that have no node and no scheduling gate, assumed or not."""
        self.assumed_pods: dict[str, AssumedPod] = {}
        self.reserved: dict[str, Pod] = {}
        """The placeholders that hold room, by the reservation's key."""
        self.given_up: set[str] = set()
        """The DaemonSet reservations that have expired or yielded. They are not made again until the pod has come."""
        self.on_revoked: Callable[[GangBinding], None] = lambda gang: None
        self._reserved_for: dict[str, str] = {}
        self._wall_clock = wall_clock
        self._daemons = Daemons(self.state)

    # Events from the informers

    def put(self, record: Record) -> set[str]:
        """Take in a new or changed object. Returns the keys of the gangs that it touches."""
        old = self.state.objects.table(type(record)).get(record.key)
        if isinstance(record, Pod) and old is not None and old.uid != record.uid:
            return self.remove(old) | self.put(record)
        if isinstance(record, Workload) and record.kind != "Job":  # The API records no time of scaling.
            record = replace(
                record, scaled=old.scaled if old and old.replicas == record.replicas else self._wall_clock()
            )
        elif isinstance(record, Namespace):
            record = replace(record, adopted=self.adoption.level(record))
        policy, keys = self.catalog.policy, self.catalog.put(record)
        self.ranking.end_times.put(record, old)
        if isinstance(record, Pod):
            self._put_pod(record, old, keys)
        else:
            self.state.add(record)
            self._follow_curves(record, policy.demand)
            if old is None or _without_heartbeat(old) != _without_heartbeat(record):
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
            self._follow_curves(record, policy.demand)
            self._note(record, keys, new_policy=affects_placement(policy, self.catalog.policy), gone=True)
        return keys

    def take_changes(self) -> Changes:
        self.settle_daemons()
        self.ranking.end_times.tick()
        changes, self.changes = self.changes, Changes()
        return changes

    def settle_daemons(self) -> None:
        """Reserve room for the DaemonSet pods that are yet to come to a node."""
        for key, due, node in self._daemons.settle():
            if due is None:
                self.unreserve(key)
                self.given_up.discard(key)
            elif key not in self.given_up and (key not in self.reserved or self.reserved[key].shape != due.shape):
                with self.isolating(key):
                    self.reserve(key, due, node)

    def match_daemons(self, pods: Collection[Pod]) -> dict[str, Reservation]:
        """The reservations, by UID, of the DaemonSet pods among these."""
        found = (
            (pod.uid, Reservation(daemon_key(owner.key, node), node))
            for pod in pods
            if pod.daemon and (owner := self.state.objects.owner_of(pod))
            for node in self.state.eligible_nodes(pod)
        )
        return {uid: each for uid, each in found if each.key in self.reserved}

    def pod_group(self, key: GroupKey) -> PodGroup:
        """The group, with its assumed pods as bound."""
        return self.catalog.get(key, self._as_assumed)

    def is_unattended(self, key: str) -> bool:
        """Whether a pending pod shows no sign of a scheduler, where one is due even if it cannot be placed."""
        pod, assumed = self.pending.get(key), self.assumed_pods.get(key)
        if pod is None or pod.scheduled or pod.scheduling_group or pod.constraints.needs_set_up:
            return False
        return assumed is None or assumed.passed_at is None

    def snapshot(self) -> Snapshot:
        return self.state.snapshot(self.overlay())

    def overlay(self) -> dict[str, Pod]:
        """The pods that a planner must see differently: assumed pods as bound, and placeholders as unmovable pods."""
        pods = {key: self._as_assumed(assumed.pod) for key, assumed in self.assumed_pods.items()}
        for pod in self.reserved.values():
            pods[pod.key] = replace(self._as_placed(pod), owner=pod.owner if pod.daemon else None)
        return pods

    @contextlib.contextmanager
    def isolating(self, group_key: str) -> Iterator[None]:
        """An error in placing one gang is logged and its trial placements are undone, so that the others go on."""
        try:
            yield
        except Exception:
            log.exception("Cannot place a set", extra={"set": group_key})
            for key, pod in list(self.state.pods.items()):
                if not (pod.node_name or key in self.assumed_pods or key in self.reserved or self._nominee(pod)):
                    self.state.unplace(pod)

    # Assumed pods

    def assume(self, gang: GangBinding, pod: Pod, node: str, *, follows: bool = False) -> None:
        assumed = self.assumed_pods[pod.key] = AssumedPod(self.pending[pod.key], node, gang, follows)
        gang.assumed_pods.append(assumed)
        gang.unbound += 1
        self.redirect(assumed, node)

    def redirect(self, assumed: AssumedPod, node: str) -> None:
        assumed.node, assumed.cleared = node, False
        self._occupy(assumed.pod, node)

    def confirm(self, assumed: AssumedPod) -> None:
        """The pod is bound. It stays assumed until the informer shows that too."""
        if not assumed.bound:
            assumed.bound = assumed.sent = True
            assumed.gang.unbound -= 1
            if assumed.gang.done:
                assumed.gang.after = None  # Or a busy gang's bindings would form an ever longer chain.

    def revoke(self, gang: GangBinding) -> None:
        """Forget the gang's assumed pods whose bindings have not been sent. They are placed again."""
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
        """Whether the pod is still assumed, and its node can still take the pod."""
        if self.assumed_pods.get(assumed.pod.key) is not assumed:
            return False
        with self.state.without(*(self.reserved[key] for key in assumed.shares if key in self.reserved)):
            return not self.state.why_not(assumed.pod, assumed.node)

    # Reservations, for pods that do not exist yet

    def reserve(self, key: str, pod: Pod, node: str) -> None:
        """Hold room on a node for a pod like this one, until `unreserve`. No real pod may have `key` as its own."""
        self.unreserve(key)
        waiting = {"node_name": None, "phase": "Pending", "ready": False, "deleted": None}
        pod = self.reserved[key] = replace(pod, key=key, uid=key, placeholder=True, **waiting)
        self._occupy(pod, node)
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
        """For a replica that no longer leads: its decisions are void, and the informer will show what it bound."""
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
        self._occupy(pod, node)
        if node and pod.node_name and self.assumed_pods:
            self._revoke_crowded(pod)
        self.changes.groups |= keys if ours else keys - {lone_key(pod)}

    def _revoke_crowded(self, pod: Pod) -> None:
        """A member that someone else bound may fill the domain of an assumed one."""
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

    def _occupy(self, pod: Pod, node: str | None) -> None:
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

    def _follow_curves(self, record: Record, old_policy: DemandPolicy) -> None:
        policy = self.catalog.policy.demand
        keys = self.catalog.service_keys() if policy is not old_policy and policy != old_policy else []
        if isinstance(record, Resource) and record.kind == "ElasticService":
            keys = [key_of_resource(record)]
        for key in keys:
            service, old = self.catalog.service(key), self.state.objects.day_curves.get(key.partition("/")[2])
            if old != (new := day_curves(service, policy) if service else None):
                self.changes.room = True
                if old:
                    self.state.remove(old)
                if new:
                    self.state.add(new)

    def _note(self, record: Record, keys: set[str], *, new_policy: bool, gone: bool) -> None:
        self.changes.groups |= keys
        new_domains = isinstance(record, Resource) and record.kind in DOMAIN_KINDS
        if new_policy or new_domains or not isinstance(record, Workload | Resource | DisruptionBudget):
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
        and old.resource_claims == new.resource_claims
        and (new.node_name is not None or old.annotations == new.annotations or gang_key(old) == gang_key(new))
    )


def _without_heartbeat(record: Record) -> object:
    """The object without what a mere heartbeat or status update changes."""
    if isinstance(record, Resource):
        status = record.raw.get("status") or {}
        return record.raw.get("spec"), status.get("sla"), status.get("lastWhole")
    if isinstance(record, ResourceClaim):
        return record.uid, record.allocation, record.deleted
    return replace(record, resource_version="") if isinstance(record, Node | Workload) else record
