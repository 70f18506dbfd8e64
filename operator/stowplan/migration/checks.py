"""Checks steps against the cluster as it is now."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass

from stowplan.api.plan import StepSpec
from stowplan.groups import Catalog, PodGroup
from stowplan.kube.slices import at_leisure
from stowplan.migration import eligibility
from stowplan.migration.progress import PlanProgress
from stowplan.model.objects import Pod
from stowplan.model.selectors import selector_of
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Ban, Movability, why_keep


@dataclass(frozen=True)
class Checks:
    """Good for one moment: make a new one after any await."""

    state: ClusterState
    catalog: Catalog
    scheduler_name: str
    movability: Movability
    in_transit: frozenset[str] = frozenset()
    """The keys of the stand-ins and replacements of the moves under way."""
    bystanders: tuple[Pod, ...] = ()
    """Stand-ins that keep room for the pods which the plan binds in the end. Its moves may use that room meanwhile."""

    def live(self, key: str) -> Pod | None:
        pod = self.state.pods.get(key)
        return None if pod is None or pod.finished or pod.terminating else pod

    def group_of(self, pod: Pod) -> PodGroup:
        return self.catalog.get(self.catalog.key_of(pod))

    def siblings(self, pod: Pod) -> list[Pod]:
        """The real pods of its workload."""
        objects = self.state.objects
        workload, own = objects.workload_of(pod), eligibility.workload_id(objects, pod)
        selected = self.state.pods_selected(pod.namespace, workload.selector if workload else selector_of(pod.labels))
        return [each for each in selected if each.resource_version and eligibility.workload_id(objects, each) == own]

    def why_stay(self, pod: Pod, step: StepSpec) -> str | None:
        """What forbids this move or eviction. A spent budget does not: that is for the Eviction API to say."""
        service = self.catalog.service(self.catalog.key_of(pod))
        if step.action == "move" and service and service.spec.migration == "Never":
            return f"the ElasticService {service.key} has migration: Never"
        if step.action == "evict" and self.catalog.policy.preemption != "Allowed":
            return "the policy does not allow preemption"
        pins = (pin.text for pin in self.movability.pins(pod) if pin.ban != Ban.BUDGET)
        return next(pins, None) or eligibility.why_not_ours(self.state.objects, pod, self.scheduler_name)

    def why_no_room(self, pod: Pod, node: str) -> str | None:
        """Why the pod could not go to the node, by Kubernetes' rules or its set's."""
        if refusal := self.state.why_not(pod, node):
            return refusal.text
        pod_group = self.group_of(pod)
        if pod_group.anti_collocation is None:
            return None
        nodes = self.state.nodes
        others = (
            each
            for each in (*pod_group.bound, *pod_group.terminating, *pod_group.required, *pod_group.extras)
            if each.key != pod.key
        )
        places = [self.state.node_of(each) for each in others]
        domain = pod_group.domain_of(nodes[node])
        crowd = sum(pod_group.domain_of(nodes[name]) == domain for name in places if name and name in nodes)
        if domain is None or crowd >= pod_group.anti_collocation.max_per_domain:
            return f"it would break the anti-collocation of {pod_group.title}"
        return None

    def are_entangled(self, one: Pod, other: Pod) -> bool:
        """Whether a rule ties them, so that the order of their steps matters."""
        key = self.catalog.key_of(one)
        service = self.catalog.service(key)
        if service and service.spec.anti_collocation and key == self.catalog.key_of(other):
            return True
        return self._watches(one, other) or self._watches(other, one)

    def why_stale(self, progress: PlanProgress, *, under_way: Collection[int], running: bool) -> str | None:
        """Why the rest of the plan no longer holds. Once it runs, a pod that has gone merely saves it a step."""
        return next(filter(None, self._faults(progress, under_way, running)), None)

    async def why_stale_at_leisure(
        self, progress: PlanProgress, *, under_way: Collection[int], running: bool
    ) -> str | None:
        """The cluster changes meanwhile, so a plan may be ended on the strength of this, but not begun."""
        async for fault in at_leisure(self._faults(progress, under_way, running)):
            if fault:
                return fault
        return None

    def why_spoilt(self, progress: PlanProgress, pod: Pod, step: StepSpec) -> str | None:
        """The part of `why_stale` that bears on one step, for the moment before it is taken."""
        faults = [*self._faults_of_pod(pod, step)]
        if step.source in progress.released:
            faults += self._faults_of_release(step.source, progress.pods_leaving(step.source))
        candidates = progress.remaining() if progress.makes_room else ()
        for key in (each.pod for _, each in candidates if each.pod and not each.source):
            if (waiting := self.live(key)) is None or self.state.node_of(waiting):
                faults.append(f"the pod {key} no longer waits")
        return faults[0] if faults else None

    def why_invalid(self, progress: PlanProgress) -> str | None:
        """Take the remaining steps in turn, by every rule, and put all back. No step may be under way."""
        with ExitStack() as undo:
            for _, step in progress.remaining():
                if (pod := self.live(progress.pod_key(step))) is None:
                    continue
                if step.to and (reason := self.why_no_room(pod, step.to)):
                    return f"{pod.key} can no longer go to {step.to}: {reason}"
                undo.enter_context(self.state.without(pod))
                if step.to:
                    self.state.place(pod, step.to)
                    undo.callback(self.state.unplace, pod)
        return None

    def _watches(self, pod: Pod, other: Pod) -> bool:
        constraints = pod.constraints
        terms = (*constraints.affinity, *constraints.anti_affinity, *(spread.term for spread in constraints.spread))
        return any(self.state.matches(term, other) for term in terms)

    def _faults(self, progress: PlanProgress, under_way: Collection[int], running: bool) -> Iterator[str | None]:
        """A None marks a place at which the caller may let other work run."""
        busy = {progress.steps[index].pod for index in under_way}
        seen = {progress.pod_key(progress.steps[index]) for index in under_way}
        change: dict[str, Counter[str]] = defaultdict(Counter)
        steps = progress.remaining()
        for step in (step for _, step in steps if step.pod and step.pod not in busy):
            yield None
            if (pod := self.live(key := progress.pod_key(step))) is None:
                if not running or step.action == "bind":
                    yield f"the pod {key} is gone"
                continue
            if key not in seen:
                yield from self._faults_of_pod(pod, step)
            seen.add(key)
            if step.to and not ((node := self.state.nodes.get(step.to)) and node.open):
                yield f"the node {step.to} is gone, or takes no pods"
            if not progress.makes_room:
                change[step.source or ""].subtract(pod.requests)
                change[step.to or ""].update(pod.requests)
        unsettled = {name for _, step in steps if step.pod in busy for name in (step.source, step.to)}
        for name in sorted(change.keys() - unsettled):
            yield None
            if name not in self.state.nodes:
                continue
            free = self.state.free(name)
            # Room that terminating pods hold will be there in time.
            for pod in (pod for pod in self.state.pods_on(name) if pod.terminating):
                change[name].subtract(pod.requests)
            if any(amount > max(0, free.get(resource, 0)) for resource, amount in change[name].items()):
                yield f"the node {name} no longer has the room"
        for name in sorted({step.node for _, step in steps if step.node} - unsettled):
            yield None
            yield from self._faults_of_release(name, seen)

    def _faults_of_pod(self, pod: Pod, step: StepSpec) -> Iterator[str]:
        if pod.node_name != step.source:
            yield f"the pod {pod.key} is now on {pod.node_name or 'no node'}"
        elif step.source and (reason := self.why_stay(pod, step)):
            yield f"the pod {pod.key} must stay: {reason}"

    def _faults_of_release(self, name: str, leaving: set[str]) -> Iterator[str]:
        if (node := self.state.nodes.get(name)) and (pin := why_keep(node)):
            yield f"{name} must stay: {pin.text}"
        for pod in self.state.pods_on(name):
            if not (pod.daemon or pod.terminating or pod.key in leaving or pod.key in self.in_transit):
                yield f"the pod {pod.key} has come to {name}, which was to be emptied"
