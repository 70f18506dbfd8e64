"""Which steps of a plan are done, which are given up, and which may be taken now."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from itertools import groupby
from operator import itemgetter

from msgspec.structs import replace

from stowplan.api.plan import Failure, MigrationPlanStatus
from stowplan.model.indexes import Buckets
from stowplan.plan.step import Bind, Launch, PodStep, Release, Step, nodes_of, with_node_named


class PlanProgress:
    """A plan's steps and their state. It is asked many times a second, so it indexes the remaining steps by node."""

    def __init__(self, steps: Sequence[Step], status: MigrationPlanStatus) -> None:
        self.steps = steps
        self.done = {index for index in expand(status.done) if index < len(steps)}
        self.failures = [failure for failure in status.failures if failure.step < len(steps)]
        self.renamed = dict(status.renamed)
        self.makes_room = any(isinstance(step, Bind) for step in steps)
        self._done_as_text = ""
        self._dropped: set[int] = set()
        self._find_remaining()

    def rename_nodes(self, names: Mapping[str, str]) -> None:
        """Give launched nodes their real names."""
        self.steps = [with_node_named(step, names) for step in self.steps]
        self._find_remaining()

    def _find_remaining(self) -> None:
        self.released = frozenset(step.node for step in self.steps if isinstance(step, Release))
        self.emptied = {step.node for index in self.done if isinstance(step := self.steps[index], Release)}
        self._named = {node for step in self.steps for node in nodes_of(step)}
        self._given_up = self._steps_given_up()
        self._remaining = [(index, step) for index, step in enumerate(self.steps) if self.is_remaining(index)]
        self._leaving, self._arriving, self._releases = Buckets[str, int](), Buckets[str, int](), Buckets[str, int]()
        for index, step in self._remaining:
            for by_node, node in self._places_of(step):
                by_node.add(node, index)

    def remaining(self) -> Sequence[tuple[int, Step]]:
        """The steps that are under way or still to come. It is safe to finish steps while iterating over it."""
        return self._remaining

    def is_remaining(self, index: int) -> bool:
        return index not in self.done and index not in self._given_up

    def pod_key(self, step: PodStep) -> str:
        """What the step's pod is called now."""
        return self.renamed.get(step.pod, step.pod)

    def current(self, index: int) -> Step:
        """The step, with its pod's present name."""
        return replace(step, pod=self.pod_key(step)) if isinstance(step := self.steps[index], PodStep) else step

    def served_by(self, index: int) -> list[int]:
        """A step, and those for whose sake it is taken: the release of its node, and the binds."""
        step, binds = self.steps[index], self._remaining if self.makes_room else ()
        releases = self._releases.at(step.source or "") if isinstance(step, PodStep) else ()
        return [index, *releases, *(position for position, each in binds if isinstance(each, Bind))]

    def finish(self, index: int, replacement: str | None = None) -> None:
        self.done.add(index)
        self._done_as_text = ""
        step, at = self.steps[index], bisect_left(self._remaining, index, key=itemgetter(0))
        if at < len(self._remaining) and self._remaining[at][0] == index:
            self._remaining = self._remaining[:at] + self._remaining[at + 1 :]
        for by_node, node in self._places_of(step):
            by_node.discard(node, index)
        if isinstance(step, Release):
            self.emptied.add(step.node)
        if not isinstance(step, PodStep):
            return
        self.renamed.pop(step.pod, None)
        later_pods = (each.pod for each in self.steps[index + 1 :] if isinstance(each, PodStep))
        if replacement and step.pod in later_pods:
            self.renamed[step.pod] = replacement

    def fail(self, failure: Failure) -> None:
        self.failures.append(failure)
        self._find_remaining()

    def drop(self, indexes: Iterable[int]) -> None:
        """Give up these steps too, for the sake of a failure."""
        self._dropped.update(indexes)
        self._find_remaining()

    def independent(self) -> Iterator[tuple[int, PodStep, bool]]:
        """Each remaining step of a pod, and whether the room and the pod that it needs depend on no earlier one.

        Once the earlier steps have taken their pods from a node, it only fills up, so pods may arrive in any order.
        """
        sources: set[str | None] = set()
        pods: set[str | None] = set()
        for index, step in self.remaining():
            if isinstance(step, PodStep):
                yield index, step, step.pod not in pods and (step.target is None or step.target not in sources)
                sources.add(step.source)
                pods.add(step.pod)

    def due_releases(self) -> list[tuple[int, str]]:
        """The position and the node of each release before which no step still takes a pod from or to that node."""
        return [
            (index, node)
            for node, indexes in self._releases.items()
            for index in indexes
            if all(next(iter(by_node.at(node)), index) >= index for by_node in (self._leaving, self._arriving))
        ]

    def nodes_to_taint(self) -> set[str]:
        """The nodes that will be released, or have been, and that no step still needs."""
        return {node for node in (*self._releases, *self.emptied) if node not in self._arriving}

    def nodes_to_hold(self) -> set[str]:
        """The nodes that its steps name, but for those that it has finished emptying."""
        return self._named - {node for node in self.emptied if node not in self._arriving}

    def done_as_text(self) -> str:
        self._done_as_text = self._done_as_text or _abridge(self.done)
        return self._done_as_text

    def _places_of(self, step: Step) -> list[tuple[Buckets[str, int], str]]:
        if isinstance(step, Release):
            return [(self._releases, step.node)]
        if isinstance(step, Launch):
            return [(self._arriving, step.node)]
        places = (self._leaving, step.source), (self._arriving, step.target)
        return [(by_node, node) for by_node, node in places if node]

    def _steps_given_up(self) -> set[int]:
        """The failed and dropped steps, those that needed them, and those that would empty a node which now stays."""
        given_up = {failure.step for failure in self.failures} | self._dropped
        undone, size = [(index, step) for index, step in enumerate(self.steps) if index not in self.done], 0
        if given_up and (self.makes_room or any(isinstance(step, Launch) for _, step in undone)):
            return {index for index, _ in undone}
        while size < len(given_up):
            size = len(given_up)
            sources = {step.source for index in given_up if isinstance(step := self.steps[index], PodStep)}
            staying = self.released & sources
            still_full: set[str | None] = set()
            unmoved: set[str | None] = set()
            for index, step in undone:
                if not isinstance(step, PodStep):
                    given_up |= {index} if step.node in staying else set()
                elif index in given_up or step.source in staying or step.target in still_full or step.pod in unmoved:
                    given_up.add(index)
                    still_full |= {step.source} - {None}
                    unmoved.add(step.pod)
        return given_up


def _abridge(indexes: Set[int]) -> str:
    runs = ([index for _, index in run] for _, run in groupby(enumerate(sorted(indexes)), lambda at: at[1] - at[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def expand(text: str) -> Iterator[int]:
    for run in filter(None, text.split(",")):
        first, _, last = run.partition("-")
        yield from range(int(first), int(last or first) + 1)
