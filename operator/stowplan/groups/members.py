"""Sorts a gang's pods by component and by the workload that made them."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from stowplan.api.plan import DETACHED_FROM
from stowplan.groups import demand, leaders
from stowplan.groups.adoption import DEFAULT_SCHEDULER, scheduler_asked_for
from stowplan.groups.definitions import Definition
from stowplan.groups.forming import Members
from stowplan.groups.membership import Membership
from stowplan.groups.pod_group import FUTURE
from stowplan.model.objects import Pod, Workload, workload_key
from stowplan.model.replicas import replicas

_WATCHED_OWNERS = {("apps/v1", "ReplicaSet"), ("apps/v1", "StatefulSet"), ("batch/v1", "Job")}
_REVISION = "deployment.kubernetes.io/revision"


class GroupMembers:
    """Counts the members of a gang, and remembers which gangs wait for an owner that the informers do not show yet."""

    def __init__(self, membership: Membership, *, scheduler_name: str | None) -> None:
        self._membership = membership
        self._scheduler_name = scheduler_name
        self._awaited: dict[str, set[str]] = {}
        self.adopted: dict[str, str] = {}
        """The level of each adopted namespace."""

    def groups_awaiting(self, workload: Workload) -> set[str]:
        """The gangs that were last counted without this owner of their pods."""
        return {key for key, owners in self._awaited.items() if workload.key in owners}

    def is_ours(self, pod: Pod) -> bool:
        return self._scheduler_name in (None, pod.scheduler_name)

    def will_be_ours(self, pod: Pod, *, moved: bool = False) -> bool:
        """Whether its controller's next such pod is ours to place. `moved` asks about a move's replacement."""
        asked, level = scheduler_asked_for(pod), self.adopted.get(pod.namespace)
        if self._scheduler_name in (None, asked):
            return True
        # Another webhook may have named its own scheduler after ours.
        unnamed = asked == DEFAULT_SCHEDULER and pod.scheduler_name in (asked, self._scheduler_name)
        return unnamed and (level == "all" or (moved and level == "moves"))

    def take(self, definition: Definition, view: Callable[[Pod], Pod]) -> tuple[list[Members], list[Pod]]:
        """The members of each part, and the terminating pods that still hold a node."""
        pods: dict[str, list[Pod]] = defaultdict(list)
        workloads: dict[str, list[Workload]] = defaultdict(list)
        elsewhere = self._membership.parts_placed_by_others(definition)  # The gang does not wait for these.
        parts = {part.name: Members(part, accounted_for=part.name in elsewhere) for part in definition.parts}
        labels, part = None, None
        for member in self._membership.members_of(definition.key):
            pod = member if isinstance(member, Pod) else member.template
            if pod.labels is not labels:  # Replicas share their labels.
                labels, part = pod.labels, definition.part_of(pod)
            if part is None:
                continue
            if isinstance(member, Pod):
                pods[part.name].append(view(member))
            elif member.kind != "DaemonSet":
                workloads[part.name].append(member)
        for name, members in parts.items():
            self._count(members, pods[name], workloads[name], of_service=definition.service is not None)
            if definition.workers:
                live = [pod for pod in pods[name] if not (pod.finished or pod.terminating or _is_future(pod))]
                if all(map(self.is_ours, live)):
                    members.followers = leaders.missing_workers(live, definition.workers)
        self._awaited.pop(definition.key, None)
        if unseen := {key for members in parts.values() for key in members.unseen_owners}:
            self._awaited[definition.key] = unseen
        everyone = (pod for each in pods.values() for pod in each)
        return list(parts.values()), [pod for pod in everyone if pod.terminating and pod.node_name and not pod.finished]

    def _count(self, members: Members, pods: list[Pod], workloads: list[Workload], *, of_service: bool) -> None:
        outermost = {each.key: each for each in workloads if self._owner(each) is None}
        by_workload: dict[str | None, list[Pod]] = defaultdict(list)
        for alike in replicas(pods):
            pod = alike[0]
            if pod.finished or pod.terminating or pod.daemon:
                continue
            if _is_future(pod):
                members.reserved += len(alike)
                continue
            counted = alike if self.is_ours(pod) else [each for each in alike if each.node_name]
            by_workload[self._workload_key(pod, outermost)] += counted
            if pod.owner and self._awaits_owner(pod) and not all(each.node_name for each in counted):
                members.unseen_owners.add(workload_key(pod.owner.kind, pod.namespace, pod.owner.name))
        for key, workload in sorted(outermost.items()):
            own = by_workload[key]
            if self.will_be_ours(workload.template):
                members.demands.append(
                    found := demand.of_workload(workload, own, self._older(workload, own, workloads))
                )
                if leaders.starts_with_leader(workload, own):
                    found.stepwise = workload
            else:
                by_workload[None] += own
        members.demands.append(demand.of_loose_pods(members.part.name, by_workload[None]))
        members.succeeded = sum(pod.phase == "Succeeded" for pod in pods)
        # A pod group's minimum may be spread over workloads that are yet to be created.
        members.accounted_for |= of_service and bool(outermost)

    def _owner(self, owned: Pod | Workload) -> Workload | None:
        if owned.owner is None:
            return None
        key = workload_key(owned.owner.kind, owned.namespace, owned.owner.name)
        found = self._membership.get(owned.namespace, key)
        return found if isinstance(found, Workload) else None

    def _workload_key(self, pod: Pod, outermost: dict[str, Workload]) -> str | None:
        if owner := self._owner(pod):
            key = (self._owner(owner) or owner).key
            return key if key in outermost else None
        # A dump may hold Deployments without their ReplicaSets.
        if (pod.owner and pod.owner.kind == "ReplicaSet") or DETACHED_FROM in pod.annotations:
            deployments = (each for each in outermost.values() if each.kind == "Deployment")
            return next((each.key for each in deployments if each.selector.matches(pod.labels)), None)
        return None

    def _awaits_owner(self, pod: Pod) -> bool:
        """An informer may show a pod before its owner. Only in a dump can a workload be missing for good."""
        if self._scheduler_name is None or pod.owner is None:
            return False
        return (pod.owner.api_version, pod.owner.kind) in _WATCHED_OWNERS and self._owner(pod) is None

    def _older(self, workload: Workload, pods: Sequence[Pod], workloads: Sequence[Workload]) -> frozenset[str]:
        """The keys of a Deployment's pods that are not from its newest ReplicaSet."""
        if workload.kind != "Deployment":
            return frozenset()
        ages = {pod.owner.name: (0, pod.created or 0.0) for pod in pods if pod.owner}
        for each in workloads:
            if self._owner(each) is workload:
                revision = each.annotations.get(_REVISION, "")
                ages[each.name] = (
                    int(revision) if revision.isdecimal() and len(revision) < 20 else 0,
                    each.created or 0.0,
                )
        newest = max(ages, key=lambda name: (ages[name], name), default=None)
        return frozenset(
            pod.key for pod in pods if not pod.owner or pod.owner.name != newest or DETACHED_FROM in pod.annotations
        )


def _is_future(pod: Pod) -> bool:
    """The operator shows its planner the room that it keeps for a future pod, as a placeholder on a node."""
    return pod.placeholder and pod.key.endswith(FUTURE)
