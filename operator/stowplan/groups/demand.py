"""How many pods one workload asks for, and which of them are bound, waiting or surplus."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count

from msgspec.structs import replace

from stowplan.model.objects import Pod, Workload


@dataclass(slots=True)
class WorkloadDemand:
    name: str
    """As in `Deployment/web`. For pods of no known workload, the name of their part."""
    asked: int
    bound: list[Pod]
    waiting: list[Pod]
    """The waiting pods that count towards `asked`, in the order in which they get a place."""
    surplus: list[Pod] = field(default_factory=list)
    """Waiting pods beyond `asked`: the workload is shrinking, or we have not yet seen it grow."""
    updating: list[Pod] = field(default_factory=list)
    """The waiting pods of a rolling update. Its controller sets the pace, so each is bound on its own."""
    superseded: list[Pod] = field(default_factory=list)
    """Waiting pods of an older revision, when none of the workload runs."""
    older: frozenset[str] = frozenset()
    """The keys of the pods of older revisions."""
    stepwise: Workload | None = None
    """The workload, if it creates its remaining pods only once earlier ones run."""
    loose: bool = False
    """Whether no workload is known, so that `asked` is only the number of pods that exist."""

    @property
    def rolling(self) -> bool:
        return bool(self.older and self.bound)

    @property
    def met(self) -> int:
        """How many of `asked` the gang need not wait for. During a rolling update that is all."""
        return self.asked if self.rolling else min(self.asked, len(self.bound))

    @property
    def ready(self) -> int:
        ready = sum(pod.ready for pod in self.bound)
        return self.asked if ready and self.rolling else min(self.asked, ready)

    def placeholders(self) -> Iterator[Pod]:
        """Pods like those still to come. A StatefulSet's bear the names that the real ones will have."""
        if (workload := self.stepwise) is None:
            return
        taken = {pod.name for pod in (*self.bound, *self.waiting)}
        names = (name for ordinal in count() if (name := f"{workload.name}-{ordinal}") not in taken)
        model = self.waiting[0] if self.superseded and self.waiting else workload.template
        if sibling := next(iter(self.waiting or self.bound), None):  # A template has only the name of its priority.
            model = replace(model, priority=sibling.priority, preemption_policy=sibling.preemption_policy)
        for _, name in zip(range(self.asked - len(taken)), names, strict=False):
            key = f"{workload.namespace}/{name}"
            yield replace(model, key=key, name=name, uid=key, claims=(), placeholder=True)


def of_workload(workload: Workload, pods: Sequence[Pod], older: frozenset[str]) -> WorkloadDemand:
    """`pods` are its live pods, and `older` the keys of those from an earlier revision."""
    bound, waiting = _split(pods)
    name, asked = f"{workload.kind}/{workload.name}", 0 if workload.deleted else workload.replicas
    if workload.kind == "StatefulSet":  # By ordinal: a lost pod's replacement is younger than the pods of a scale-up.
        waiting.sort(key=lambda pod: (len(pod.name), pod.name))
    if older and bound:
        newest_first = sorted(waiting, key=lambda pod: pod.key in older)
        return WorkloadDemand(name, asked, bound, [], updating=newest_first, older=older)
    superseded = [pod for pod in waiting if pod.key in older]
    waiting = [pod for pod in waiting if pod.key not in older]
    room = max(0, asked - len(bound))
    stepwise = workload if workload.ordered or older else None
    return WorkloadDemand(name, asked, bound, waiting[:room], waiting[room:], superseded=superseded, stepwise=stepwise)


def of_loose_pods(name: str, pods: Sequence[Pod]) -> WorkloadDemand:
    """Pods whose workload we do not know ask for as many as there are."""
    return WorkloadDemand(name, len(pods), *_split(pods), loose=True)


def _split(pods: Sequence[Pod]) -> tuple[list[Pod], list[Pod]]:
    ordered = sorted(pods, key=lambda pod: (pod.created or 0, len(pod.name), pod.name))
    return [pod for pod in ordered if pod.node_name], [pod for pod in ordered if not pod.node_name and not pod.gates]
