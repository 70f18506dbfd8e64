"""The steps of a plan. Each kind can check itself against a Replay, and apply itself to it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, get_args

import msgspec

from stowplan.plan.replay import Replay


class _Step(msgspec.Struct, frozen=True, gc=False, tag_field="action", rename={"source": "from", "target": "to"}):
    @property
    def action(self) -> str:
        return str(self.__struct_config__.tag)

    def to_dict(self) -> dict[str, str]:
        """The wire form, in plan files and MigrationPlans."""
        found: dict[str, str] = msgspec.to_builtins(self)
        return found

    def __str__(self) -> str:
        fields = self.to_dict().items()
        return " ".join(f"{name} {value}" if name in ("from", "to") else value for name, value in fields)


class Bind(_Step, frozen=True, tag="bind"):
    """Places a waiting pod."""

    pod: str
    target: str
    source: ClassVar[None] = None

    def check(self, replay: Replay) -> Iterator[str]:
        yield from replay.why_not_start(self.pod)
        yield from replay.why_not_arrive(self.pod, self.target)

    def apply(self, replay: Replay) -> None:
        replay.put(self.pod, self.target)


class Move(_Step, frozen=True, tag="move"):
    """Replaces a running pod by one on another node."""

    pod: str
    source: str
    target: str

    def check(self, replay: Replay) -> Iterator[str]:
        if pin := replay.movability.why_stay(replay.state.pods[self.pod]):
            yield f"it may not move: {pin.text}"
        yield from (refusals := list(replay.why_not_arrive(self.pod, self.target)))
        if not (refusals or replay.state.nodes[self.target].open):
            yield (
                "the node is virtual"
                if replay.state.nodes[self.target].virtual
                else "the node is cordoned or being drained"
            )

    def apply(self, replay: Replay) -> None:
        replay.put(self.pod, self.target)


class Evict(_Step, frozen=True, tag="evict"):
    """Removes a victim of preemption."""

    pod: str
    source: str
    target: ClassVar[None] = None

    def check(self, replay: Replay) -> Iterator[str]:
        if pin := replay.movability.why_stay(replay.state.pods[self.pod], evicting=True):
            yield f"it may not be evicted: {pin.text}"
        if replay.state.catalog.policy.preemption != "Allowed":
            yield "the PlacementPolicy does not allow preemption"

    def apply(self, replay: Replay) -> None:
        replay.movability.note_eviction(replay.state.pods[self.pod])
        replay.evicted.add(self.pod)
        replay.put(self.pod, None)


class Release(_Step, frozen=True, tag="release"):
    """Gives back an emptied node."""

    node: str

    def check(self, replay: Replay) -> Iterator[str]:
        if pods := replay.state.workload_pods_on(self.node):
            yield f"it still holds {min(pod.key for pod in pods)}"
        if pin := replay.movability.why_keep(replay.state.nodes[self.node]):
            yield pin.text

    def apply(self, replay: Replay) -> None:
        replay.released.add(self.node)


class Launch(_Step, frozen=True, tag="launch", rename="camel"):
    """Buys a node. A Replay has the node from the start, and lets no pod come to it before this step."""

    node: str
    instance_type: str = ""
    zone: str = ""
    capacity_type: str = "on-demand"
    node_pool: str = ""

    def check(self, replay: Replay) -> Iterator[str]:
        if self.node not in replay.unlaunched:
            yield "the node has been launched already"
        elif reason := replay.launch_limits.why_not(replay.state.nodes[self.node]):
            yield reason

    def apply(self, replay: Replay) -> None:
        if self.node in replay.unlaunched:
            replay.launch_limits.take(replay.state.nodes[self.node])
        replay.unlaunched.discard(self.node)

    @property
    def offering(self) -> str:
        return f"{self.instance_type}/{self.zone}/{self.capacity_type}"

    def to_dict(self) -> dict[str, str]:
        return {name: value for name, value in super().to_dict().items() if value or name != "nodePool"}

    def __str__(self) -> str:
        kind = " ".join(
            filter(None, [self.capacity_type, self.instance_type or "node", self.zone and f"in {self.zone}"])
        )
        return f"launch {self.node} ({kind})"


PodStep = Bind | Move | Evict
Step = PodStep | Launch | Release
KINDS: dict[str, type[Step]] = {kind.__struct_config__.tag: kind for kind in get_args(Step)}
_FIELDS = {name for kind in KINDS.values() if kind is not Launch for name in kind.__struct_encode_fields__}


def step_between(pod: str, source: str | None, target: str | None) -> PodStep:
    if source and target:
        return Move(pod, source, target)
    return Evict(pod, source) if source else Bind(pod, target or "")


def nodes_of(step: Step) -> list[str]:
    return [node for node in (step.source, step.target) if node] if isinstance(step, PodStep) else [step.node]


def targets_of(steps: Iterable[Step]) -> dict[str, str]:
    """By pod, the last node that the steps bind or move it to."""
    return {step.pod: step.target for step in steps if isinstance(step, Bind | Move)}


def with_launches(steps: Iterable[Step], launches: Iterable[Launch]) -> list[Step]:
    """The steps, with each launch just before the first that needs its node."""
    due, found = {each.node: each for each in launches}, list[Step]()
    for step in steps:
        found += [*(due.pop(node) for node in nodes_of(step) if node in due), step]
    return [*found, *due.values()]


def with_node_named(step: Step, names: Mapping[str, str]) -> Step:
    """The step with its nodes' new names."""
    fields = (name for name in ("node", "source", "target") if name in step.__struct_fields__)
    return msgspec.structs.replace(
        step, **{name: names[old] for name in fields if (old := getattr(step, name)) in names}
    )


def read_steps(entries: Iterable[Mapping[str, Any]]) -> list[Step]:
    """From the wire form. Raises ValueError unless each has exactly the fields of its action."""
    return [_read_step(position, fields) for position, fields in enumerate(entries)]


def _read_step(position: int, fields: Mapping[str, Any]) -> Step:
    if (kind := KINDS.get(action := str(fields.get("action")))) is None:
        raise ValueError(f"steps[{position}].action: expected one of {', '.join(KINDS)}")
    if kind is Launch:
        return msgspec.convert(fields, Launch)
    wanted = kind.__struct_encode_fields__
    given = {name: value for name, value in fields.items() if value and name in _FIELDS}
    if given.keys() != set(wanted) or not all(isinstance(value, str) for value in given.values()):
        raise ValueError(f"steps[{position}]: {action} takes {', '.join(wanted)}")
    return kind(*(given[name] for name in wanted))
