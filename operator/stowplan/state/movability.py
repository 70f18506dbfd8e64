"""Whether a pod may be moved and a node given back; if not, why, and what would lift that."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator

from msgspec.structs import replace

from stowplan.groups.adoption import DEFAULT_SCHEDULER, scheduler_asked_for
from stowplan.groups.kinds import POD_GROUP, gang_of
from stowplan.model.holds import DO_NOT_DISRUPT
from stowplan.model.objects import DisruptionBudget, Pod
from stowplan.model.placement_index import needs_namespace_labels
from stowplan.model.replicas import replicas
from stowplan.model.words import counted
from stowplan.rules.device_claims import ADD_TO_THE_DUMP
from stowplan.rules.foreign import ForeignRule
from stowplan.rules.volumes import VolumesRule
from stowplan.state import budgets
from stowplan.state.cluster_state import ClusterState
from stowplan.state.gangs import running_gang
from stowplan.state.kept_nodes import KeptNodes, protects
from stowplan.state.pins import Ban, Pin
from stowplan.state.readiness import Readiness, is_superseded
from stowplan.state.surge import can_surge

SAFE_TO_EVICT = "cluster-autoscaler.kubernetes.io/safe-to-evict"
_LOSABLE_VOLUMES = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes"
_KARPENTER_MARKS = (DO_NOT_DISRUPT, "karpenter.sh/do-not-evict")
_DESCHEDULER_MARK = "descheduler.alpha.kubernetes.io/prefer-no-eviction"
_SHARED_MODES = {"ReadWriteMany", "ReadOnlyMany"}
_ALLOW = f'annotate it {SAFE_TO_EVICT}: "true"'


_BY_POLICY = {"Scratch": Ban.SCRATCH, "KubeSystem": Ban.SYSTEM}  # the values of `migration.allow`


class Movability:
    """Judges pods at the time `now`. It remembers what each budget allows, so make a new one when pods change.

    With `start_first`, a spent budget does not hold a pod whose replacement can start before it is evicted. Without
    `count_budgets` it holds none, and nor does a shortage of Ready pods: a running plan's own moves cause both.
    `lifted` causes are ignored, as are those that the policy's `migration.allow` names.
    """

    def __init__(
        self,
        state: ClusterState,
        now: float,
        *,
        start_first: bool = False,
        count_budgets: bool = True,
        lifted: Collection[Ban] = (),
    ) -> None:
        self._state, self._now, self._start_first, self._count_budgets = state, now, start_first, count_budgets
        self._lifted = {_BY_POLICY[name] for name in state.catalog.policy.migration.allow}.union(lifted)
        self._allowances: dict[str, budgets.Allowance] = {}
        self._kept = KeptNodes(state, now, ignore_marks=Ban.NODE_MARKED in self._lifted)
        self.why_keep, self.keeps_arrivals = self._kept.why_keep, self._kept.keeps_arrivals
        self._evicted: Counter[str] = Counter()  # by budget
        self._readiness = Readiness(state)

    def why_stay(self, pod: Pod, *, evicting: bool = False) -> Pin | None:
        """Why the pod may not leave its node, or None. Whether another would take it is ClusterState's question."""
        return next(self.pins(pod, evicting=evicting), None)

    def why_each_stays(self, pods: Iterable[Pod]) -> Iterator[tuple[Pod, Pin | None]]:
        """`why_stay` for many pods, which the state has on their own nodes."""
        unmarked = {name for name, node in self._state.nodes.items() if not self.why_keep(node)}
        for alike in replicas(pods):
            ages_differ = any(mark in alike[0].annotations for mark in _KARPENTER_MARKS)
            sample = None if ages_differ else next((pod for pod in alike if pod.node_name in unmarked), None)
            usual = self.why_stay(sample) if sample else None
            for pod in alike:
                yield pod, usual if sample and pod.node_name in unmarked else self.why_stay(pod)

    def pins(self, pod: Pod, *, evicting: bool = False) -> Iterator[Pin]:
        """Every reason. A waiting pod is judged as it will be once it runs."""
        pins = self._pins(pod, evicting)
        return (pin for pin in pins if pin.ban not in self._lifted) if self._lifted else pins

    def _pins(self, pod: Pod, evicting: bool) -> Iterator[Pin]:
        if pod.daemon:
            agent = (
                "it belongs to a DaemonSet" if pod.owner and pod.owner.kind == "DaemonSet" else "it is a per-node agent"
            )
            yield Pin(Ban.DAEMON, "it is a mirror pod" if pod.mirror else agent)
            return
        if pod.node_name is None:
            pod = replace(pod, phase="Running", ready=True)
        if self._state.catalog.scheduler_name:
            yield from self._beyond_the_operator(pod, evicting)
        if (service := self._state.catalog.service_of(pod)) and service.spec.migration == "Never":
            text = f"ElasticService {service.key} has migration: Never"
            yield Pin(Ban.MARKED, text, "allow migration", service.key)
        if pod.terminating:
            yield Pin(Ban.TERMINATING, "it is terminating", "wait until it is gone")
        if pod.annotations:
            yield from self._marks(pod)
        yield from self._of_node(pod)
        covering = self._state.budgets_of(pod)
        if pod.annotations.get(SAFE_TO_EVICT) != "true":
            yield from self._default_bans(pod, covering)
            yield from self._loses_work(pod, evicting)
            yield from () if evicting else self._would_go_down(pod)
        yield from self._unknowns(pod)
        if pod.claims:
            yield from self._of_claims(pod)
        if covering and pod.phase != "Pending":
            yield from self._of_budgets(pod, covering, evicting)
        if self._count_budgets:
            yield from self._of_workload(pod)

    def allowance(self, budget: DisruptionBudget) -> budgets.Allowance:
        if budget.key not in self._allowances:
            self._allowances[budget.key] = budgets.allowance(self._state, budget)
        return self._allowances[budget.key]

    def budget_spent_by(self, pod: Pod) -> DisruptionBudget | None:
        covering = self._state.budgets_of(pod)
        return next((each for each in covering if budgets.spends_budget(pod, each, self.allowance(each))), None)

    def disruptions_left(self, budget: DisruptionBudget) -> int:
        return self.allowance(budget).disruptions - self._evicted[budget.key]

    def note_eviction(self, pod: Pod) -> None:
        """A move gives its disruption back when the replacement is Ready. An eviction does not."""
        if budget := self.budget_spent_by(pod):
            self._evicted[budget.key] += 1

    def _beyond_the_operator(self, pod: Pod, evicting: bool) -> Iterator[Pin]:
        """The operator moves only pods whose replacements it will place."""
        workload = self._state.objects.workload_of(pod)
        for each in (pod, workload.template) if workload else (pod,):
            if not self._state.catalog.will_be_ours(each, moved=not evicting):
                name = scheduler_asked_for(each)
                remedy = "adopt its namespace" if name == DEFAULT_SCHEDULER else ""
                yield Pin(Ban.MARKED, f"another scheduler, {name}, places it", remedy, name)
        if pod.owner is None:
            yield Pin(Ban.NO_CONTROLLER, "no controller would replace it")

    def _marks(self, pod: Pod) -> Iterator[Pin]:
        marks = [mark for mark in _KARPENTER_MARKS if protects(pod, mark, self._now)]
        if pod.annotations.get(SAFE_TO_EVICT, "true").lower() != "true":
            marks.append(SAFE_TO_EVICT)
        if _DESCHEDULER_MARK in pod.annotations:
            marks.append(_DESCHEDULER_MARK)
        for mark in marks:
            text = f'it is annotated {mark}: "{pod.annotations[mark][:40]}"'
            yield Pin(Ban.MARKED, text, "remove that annotation", mark)

    def _of_node(self, pod: Pod) -> Iterator[Pin]:
        name = self._state.node_of(pod)
        node = self._state.nodes.get(name or "")
        if name and node is None:
            yield Pin(Ban.MISSING, f"its node {name} is not known", "add that node to the dump", "nodes")
        if node and (pin := self._kept.pin_on(pod, node)):
            yield pin
        workload = self._state.objects.owner_of(pod) if self._state.objects.workloads else None
        if workload and workload.template.node_name:
            text = f"its {workload.kind} sets nodeName, so a replacement would come back"
            yield Pin(Ban.FIXED_NODE, text, "remove nodeName from the pod template", workload.key)
        if (outermost := self._state.objects.workload_of(pod)) and outermost.template.gates:
            yield Pin(Ban.GATED, "its replacement would wait for a scheduling gate")

    def _default_bans(self, pod: Pod, covering: list[DisruptionBudget]) -> Iterator[Pin]:
        if pod.owner is None:
            yield Pin(Ban.NO_CONTROLLER, "no controller would replace it", f"run it from a workload, or {_ALLOW}")
        if pod.scratch_volumes or pod.host_paths:
            losable = {name.strip() for name in pod.annotations.get(_LOSABLE_VOLUMES, "").split(",")}
            for ban, volumes in ((Ban.LOCAL_STORAGE, pod.host_paths), (Ban.SCRATCH, pod.scratch_volumes)):
                if names := ",".join(name for name in volumes if name not in losable):
                    flag = "use --allow scratch, or " if ban is Ban.SCRATCH else ""
                    remedy = f"if the data may be lost, {flag}list {names} in the annotation {_LOSABLE_VOLUMES}"
                    yield Pin(ban, f"it has local storage ({names})", remedy, names)
        if pod.namespace == "kube-system" and not covering:
            text = "it is in kube-system and has no PodDisruptionBudget"
            yield Pin(Ban.SYSTEM, text, f"use --allow kube-system, give it a budget, or {_ALLOW}")

    def _loses_work(self, pod: Pod, evicting: bool) -> Iterator[Pin]:
        """Preemption may still take a Job's pod, which is replaced, or a PodGroup, which goes whole."""
        remedy = f"if it may start afresh, {_ALLOW}"
        if evicting and (own := gang_of(pod)) and own.kind.name == POD_GROUP:
            return
        if gang := running_gang(self._state.objects, pod):
            yield Pin(Ban.GANG, f"it is a member of a running gang, {gang}", remedy, gang)
        if pod.one_shot and not (evicting and pod.owner and pod.owner.kind == "Job"):
            yield Pin(Ban.ONE_SHOT, "it runs to completion, and would lose its work", remedy)

    def _would_go_down(self, pod: Pod) -> Iterator[Pin]:
        """Only a person may approve a move that takes a workload's only pod before its replacement runs."""
        migration = self._state.catalog.policy.migration
        if migration.mode != "Automatic" or not (migration.surge and pod.ready and self._count_budgets):
            return
        workload = self._state.objects.workload_of(pod)
        if workload and workload.replicas == 1 and workload.kind != "Job" and not can_surge(self._state, pod):
            text = "it is its workload's only pod, and its replacement cannot start first"
            yield Pin(Ban.ONLY_POD, text, f"add a replica, or if it may be down for a moment, {_ALLOW}", workload.key)

    def _unknowns(self, pod: Pod) -> Iterator[Pin]:
        foreign = self._state.rule(ForeignRule).feature_of(pod)
        for feature in (*pod.constraints.unmodelled, *filter(None, [foreign])):
            yield Pin(Ban.UNMODELLED, f"it uses {feature}, which Stowplan does not model", subject=feature)
        yield from self._of_device_claims(pod)
        terms = pod.constraints.affinity + pod.constraints.anti_affinity
        if not self._state.objects.namespaces and any(map(needs_namespace_labels, terms)):
            text = "its affinity selects namespaces by their labels, which are not known"
            yield Pin(Ban.MISSING, text, "add namespaces to the dump", "namespaces")

    def _of_device_claims(self, pod: Pod) -> Iterator[Pin]:
        source = self._state.dra
        if not source.concerns(pod):
            return
        needs = source.needs(pod)
        if feature := needs.unmodelled:
            yield Pin(Ban.UNMODELLED, f"it uses {feature}, which Stowplan leaves to kube-scheduler", subject=feature)
        if needs.missing:
            yield Pin(Ban.MISSING, needs.missing, ADD_TO_THE_DUMP, "resourceclaimtemplates")
        for use in source.claims.uses(pod):
            if use.shared:
                text = f"its replacement would get the same devices, from the ResourceClaim {use.source}"
                yield Pin(Ban.FIXED_NODE, text, "use a ResourceClaimTemplate", use.source)

    def _of_claims(self, pod: Pod) -> Iterator[Pin]:
        objects = self._state.objects
        for key in pod.claims:
            claim = objects.claims.get(key)
            volume = objects.volumes.get(claim.volume or "") if claim else None
            if claim is None:
                yield Pin(Ban.MISSING, f"its claim {key} is not known", "add pvc and pv to the dump", key)
            elif not claim.bound or claim.terminating or claim.lost:
                yield Pin(Ban.MISSING, f"its claim {key} could not serve a replacement", "bind the claim", key)
            elif volume is None:
                yield Pin(Ban.MISSING, f"its volume {claim.volume} is not known", "add pv to the dump", key)
            elif volume.local and not volume.reach:
                text = f"its volume {volume.key} is a folder of whichever node it runs on"
                yield Pin(Ban.LOCAL_STORAGE, text, "move the data to a network volume", key)
            elif volume.has_match_fields:
                text = f"its volume {volume.key} names its nodes by matchFields, which Kubernetes does not check"
                yield Pin(Ban.UNMODELLED, text, "use matchExpressions in the volume's node affinity", key)
            elif self._is_shared(key) and not claim.access_modes & _SHARED_MODES:
                text = f"it shares the claim {key}, which only one node can mount"
                yield Pin(Ban.SHARED_VOLUME, text, "give each pod its own claim, or use ReadWriteMany", key)

    def _is_shared(self, claim: str) -> bool:
        """A reservation for the pod's own replacement is no second user."""
        return sum(not self._state.pods[key].placeholder for key in self._state.rule(VolumesRule).users.at(claim)) > 1

    def _of_workload(self, pod: Pod) -> Iterator[Pin]:
        if lacking := self._readiness.lacking(pod):
            text = f"its workload is short of {counted(lacking, 'Ready pod')}"
            yield Pin(Ban.NOT_READY, text, "wait until all its pods are Ready")
        elif is_superseded(self._state.objects, pod):
            yield Pin(Ban.NOT_READY, "its Deployment is being rolled out", "wait until the rollout has ended")

    def _of_budgets(self, pod: Pod, covering: list[DisruptionBudget], evicting: bool) -> Iterator[Pin]:
        if len(covering) > 1:
            keys = ", ".join(budget.key for budget in covering)
            text = f"several PodDisruptionBudgets cover it ({keys}), so Kubernetes refuses to evict it"
            yield Pin(Ban.SEVERAL_BUDGETS, text, "leave it under one budget", keys)
            return
        budget, allowed = covering[0], self.allowance(covering[0])
        if budget.sync_failed:
            text = f"the PodDisruptionBudget {budget.key} is SyncFailed, so Kubernetes refuses to evict it"
            yield Pin(
                Ban.FAILED_BUDGET, text, "correct what the budget's DisruptionAllowed condition names", budget.key
            )
            return
        if not self._count_budgets or self.disruptions_left(budget) > 0 or not self.budget_spent_by(pod):
            return
        if self._evicted[budget.key]:
            yield Pin(Ban.BUDGET, f"this plan's evictions use up the PodDisruptionBudget {budget.key}", "", budget.key)
        elif evicting or not (self._start_first and allowed.healthy >= allowed.desired and can_surge(self._state, pod)):
            text = f"the PodDisruptionBudget {budget.key} allows no disruption"
            yield Pin(Ban.BUDGET, text, "add a ready replica, or loosen the budget", budget.key)
