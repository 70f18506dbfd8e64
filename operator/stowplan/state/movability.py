"""Whether a pod may be moved and a node given back; if not, why, and what would lift that."""

import re
from collections.abc import Iterable, Iterator
from enum import StrEnum

from stowplan.model.frozen import Value
from stowplan.model.objects import DisruptionBudget, Node, Pod
from stowplan.model.placement_index import needs_namespace_labels
from stowplan.model.replicas import replicas
from stowplan.state import budgets
from stowplan.state.cluster_state import ClusterState

SAFE_TO_EVICT = "cluster-autoscaler.kubernetes.io/safe-to-evict"
_LOSABLE_VOLUMES = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes"
_KARPENTER_MARKS = ("karpenter.sh/do-not-disrupt", "karpenter.sh/do-not-evict")
_DESCHEDULER_MARK = "descheduler.alpha.kubernetes.io/prefer-no-eviction"
_NODE_MARKS = ("cluster-autoscaler.kubernetes.io/scale-down-disabled", "karpenter.sh/do-not-disrupt")
_ALLOW = f'annotate it {SAFE_TO_EVICT}: "true"'
_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "h": 3600.0}
_DURATION_PART = re.compile(r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)(ns|us|µs|μs|ms|s|m|h)")


class Ban(StrEnum):
    DAEMON = "daemon"
    TERMINATING = "terminating"
    MARKED = "marked"
    NODE_MARKED = "node-marked"
    NO_CONTROLLER = "no-controller"
    FIXED_NODE = "fixed-node"
    LOCAL_STORAGE = "local-storage"
    SYSTEM = "kube-system"
    SHARED_VOLUME = "shared-volume"
    UNMODELLED = "unmodelled"
    MISSING = "missing"
    SEVERAL_BUDGETS = "several-budgets"
    BUDGET = "budget"


class Pin(Value, frozen=True):
    """`text` says why it stays, `remedy` what would lift that (if anything would), and `subject` names the cause."""

    ban: Ban
    text: str
    remedy: str = ""
    subject: str = ""

    def __str__(self) -> str:
        return f"{self.text}; {self.remedy}" if self.remedy else self.text


def parse_duration(text: str) -> float | None:
    """A Go duration such as `1h30m`, in seconds; None if it is not one."""
    parts = _DURATION_PART.findall(text) if len(text) <= 64 else []
    if not parts or "".join(number + unit for number, unit in parts) != text.removeprefix("+"):
        return 0.0 if text == "0" else None
    return sum(float(number) * _SECONDS[unit] for number, unit in parts)


def why_keep(node: Node) -> Pin | None:
    """The mark that forbids emptying this node or giving it back."""
    for mark in _NODE_MARKS:
        if node.annotations.get(mark, "false").lower() != "false":
            return Pin(Ban.NODE_MARKED, f"the node is annotated {mark}", "remove that annotation", mark)
    return None


class Movability:
    """Judges pods at the time `now`. It remembers what each budget allows, so make a new one when pods change."""

    def __init__(self, state: ClusterState, now: float) -> None:
        self._state = state
        self._now = now
        self._allowances: dict[str, budgets.Allowance] = {}

    def why_stay(self, pod: Pod) -> Pin | None:
        """Why the pod may not be evicted, or None. Whether another node would take it is ClusterState's question."""
        return next(self.pins(pod), None)

    def why_each_stays(self, pods: Iterable[Pod]) -> Iterator[tuple[Pod, Pin | None]]:
        """`why_stay` for many pods, which the state has on their own nodes."""
        unmarked = {name for name, node in self._state.nodes.items() if not (node.annotations and why_keep(node))}
        for alike in replicas(pods):
            ages_differ = any(mark in alike[0].annotations for mark in _KARPENTER_MARKS)
            sample = None if ages_differ else next((pod for pod in alike if pod.node_name in unmarked), None)
            usual = self.why_stay(sample) if sample else None
            for pod in alike:
                yield pod, usual if sample and pod.node_name in unmarked else self.why_stay(pod)

    def pins(self, pod: Pod) -> Iterator[Pin]:
        """Every reason. Budgets come last, since starting the replacement first gets round a spent one."""
        if pod.daemon:
            yield Pin(Ban.DAEMON, "it is a mirror pod" if pod.mirror else "it belongs to a DaemonSet")
            return
        if pod.terminating:
            yield Pin(Ban.TERMINATING, "it is terminating", "wait until it is gone")
        if pod.annotations:
            yield from self._marks(pod)
        yield from self._of_node(pod)
        covering = self._state.budgets_of(pod)
        if pod.annotations.get(SAFE_TO_EVICT) != "true":
            yield from self._default_bans(pod, covering)
        yield from self._unknowns(pod)
        if pod.claims:
            yield from self._of_claims(pod)
        if covering and pod.phase != "Pending":
            yield from self._of_budgets(pod, covering)

    def allowance(self, budget: DisruptionBudget) -> budgets.Allowance:
        if budget.key not in self._allowances:
            self._allowances[budget.key] = budgets.allowance(self._state, budget)
        return self._allowances[budget.key]

    def _marks(self, pod: Pod) -> Iterator[Pin]:
        marks = [mark for mark in _KARPENTER_MARKS if self._protects(pod.annotations.get(mark), pod)]
        if pod.annotations.get(SAFE_TO_EVICT, "true").lower() != "true":
            marks.append(SAFE_TO_EVICT)
        if _DESCHEDULER_MARK in pod.annotations:
            marks.append(_DESCHEDULER_MARK)
        for mark in marks:
            text = f'it is annotated {mark}: "{pod.annotations[mark][:40]}"'
            yield Pin(Ban.MARKED, text, "remove that annotation", mark)

    def _protects(self, value: str | None, pod: Pod) -> bool:
        """Whoever wrote a value that we cannot read still meant to protect the pod."""
        if value is None or value.lower() == "false":
            return False
        duration = parse_duration(value)
        return duration is None or pod.started is None or self._now < pod.started + duration

    def _of_node(self, pod: Pod) -> Iterator[Pin]:
        name = self._state.node_of(pod)
        node = self._state.nodes.get(name or "")
        if name and node is None:
            yield Pin(Ban.MISSING, f"its node {name} is not known", "add that node to the dump", "nodes")
        if node and node.annotations and (pin := why_keep(node)):
            yield pin
        workload = self._state.objects.owner_of(pod) if self._state.objects.workloads else None
        if workload and workload.template.node_name:
            text = f"its {workload.kind} sets nodeName, so a replacement would come back"
            yield Pin(Ban.FIXED_NODE, text, "remove nodeName from the pod template", workload.key)

    def _default_bans(self, pod: Pod, covering: list[DisruptionBudget]) -> Iterator[Pin]:
        if pod.owner is None:
            yield Pin(Ban.NO_CONTROLLER, "no controller would replace it", f"run it from a workload, or {_ALLOW}")
        if pod.local_volumes:
            losable = {name.strip() for name in pod.annotations.get(_LOSABLE_VOLUMES, "").split(",")}
            if names := ",".join(name for name in pod.local_volumes if name not in losable):
                remedy = f"if the data may be lost, list {names} in the annotation {_LOSABLE_VOLUMES}"
                yield Pin(Ban.LOCAL_STORAGE, f"it has local storage ({names})", remedy, names)
        if pod.namespace == "kube-system" and not covering:
            text = "it is in kube-system and has no PodDisruptionBudget"
            yield Pin(Ban.SYSTEM, text, f"give it a budget, or {_ALLOW}")

    def _unknowns(self, pod: Pod) -> Iterator[Pin]:
        for feature in pod.constraints.unmodelled:
            yield Pin(Ban.UNMODELLED, f"it uses {feature}, which Stowplan does not model", subject=feature)
        terms = pod.constraints.affinity + pod.constraints.anti_affinity
        if not self._state.objects.namespaces and any(map(needs_namespace_labels, terms)):
            text = "its affinity selects namespaces by their labels, which are not known"
            yield Pin(Ban.MISSING, text, "add namespaces to the dump", "namespaces")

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
            elif len(self._state.volumes.users.at(key)) > 1 and not claim.access_modes & {
                "ReadWriteMany",
                "ReadOnlyMany",
            }:
                text = f"it shares the claim {key}, which only one node can mount"
                yield Pin(Ban.SHARED_VOLUME, text, "give each pod its own claim, or use ReadWriteMany", key)

    def _of_budgets(self, pod: Pod, covering: list[DisruptionBudget]) -> Iterator[Pin]:
        if len(covering) > 1:
            keys = ", ".join(budget.key for budget in covering)
            text = f"several PodDisruptionBudgets cover it ({keys}), so Kubernetes refuses to evict it"
            yield Pin(Ban.SEVERAL_BUDGETS, text, "leave it under one budget", keys)
            return
        budget, allowed = covering[0], self.allowance(covering[0])
        if allowed.disruptions <= 0 and budgets.spends_budget(pod, budget, allowed):
            text = f"the PodDisruptionBudget {budget.key} allows no disruption"
            yield Pin(Ban.BUDGET, text, "add a ready replica, or loosen the budget", budget.key)
