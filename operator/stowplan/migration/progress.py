"""Which steps of a plan are done, which are given up, and which may be taken now."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence, Set
from itertools import groupby
from operator import itemgetter

from stowplan.api.plan import Failure, MigrationPlanStatus, StepSpec
from stowplan.model.indexes import Buckets


class PlanProgress:
    """It is asked many times a second, so it keeps the remaining steps by node, in their order."""

    def __init__(self, steps: Sequence[StepSpec], status: MigrationPlanStatus) -> None:
        self.steps = steps
        self.done = {index for index in _expand(status.done) if index < len(steps)}
        self.failures = [failure for failure in status.failures if failure.step < len(steps)]
        self.renamed = dict(status.renamed)
        self.released = frozenset(step.node for step in steps if step.node)
        self.makes_room = any(step.action == "bind" for step in steps)
        self._emptied = {node for index in self.done if (node := steps[index].node)}
        self._done_as_text: str | None = None
        self._remaining: list[tuple[int, StepSpec]] = []
        self._find_remaining()

    def remaining(self) -> Sequence[tuple[int, StepSpec]]:
        """The steps that are under way or still to come. Later progress leaves the sequence as it is."""
        return self._remaining

    def pod_key(self, step: StepSpec) -> str:
        """What the step's pod is called now."""
        return self.renamed.get(step.pod or "", step.pod or "")

    def finish(self, index: int, replacement: str | None = None) -> None:
        self.done.add(index)
        self._done_as_text = None
        step, at = self.steps[index], bisect_left(self._remaining, index, key=itemgetter(0))
        if at < len(self._remaining) and self._remaining[at][0] == index:
            self._remaining = self._remaining[:at] + self._remaining[at + 1 :]
        for by_node, node in self._places_of(step):
            by_node.discard(node, index)
        if step.node:
            self._emptied.add(step.node)
        pod = step.pod or ""
        self.renamed.pop(pod, None)
        if replacement and any(later.pod == pod for later in self.steps[index + 1 :]):
            self.renamed[pod] = replacement

    def fail(self, failure: Failure) -> None:
        self.failures.append(failure)
        self._find_remaining()

    def independent(self) -> Iterator[tuple[int, StepSpec, bool]]:
        """Each remaining step but releases, and whether the room and the pod that it needs depend on no earlier one.

        Once all that leaves a node beforehand has left, the node only fills up, so arrivals may come in any order.
        """
        sources: set[str | None] = set()
        pods: set[str | None] = set()
        for index, step in self.remaining():
            if step.action == "release":
                continue
            yield index, step, step.pod not in pods and (step.to is None or step.to not in sources)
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

    def pods_leaving(self, node: str) -> set[str]:
        return {self.pod_key(self.steps[index]) for index in self._leaving.at(node)}

    def nodes_to_cordon(self) -> set[str]:
        """The nodes that will be released, or have been, and that no step still needs."""
        return {node for node in (*self._releases, *self._emptied) if node not in self._arriving}

    def emptied(self) -> Set[str]:
        return self._emptied

    def done_as_text(self) -> str:
        if self._done_as_text is None:
            self._done_as_text = _abridge(self.done)
        return self._done_as_text

    def _find_remaining(self) -> None:
        over = self.done | self._branches_of_failures()
        self._remaining = [(index, step) for index, step in enumerate(self.steps) if index not in over]
        self._leaving: Buckets[str, int] = Buckets()
        self._arriving: Buckets[str, int] = Buckets()
        self._releases: Buckets[str, int] = Buckets()
        for index, step in self._remaining:
            for by_node, node in self._places_of(step):
                by_node.add(node, index)

    def _places_of(self, step: StepSpec) -> list[tuple[Buckets[str, int], str]]:
        places = (self._leaving, step.source), (self._arriving, step.to), (self._releases, step.node)
        return [(by_node, node) for by_node, node in places if node]

    def _branches_of_failures(self) -> set[int]:
        """The failed steps, those that needed them, and those that would empty a node which now stays."""
        given_up = {failure.step for failure in self.failures}
        if given_up and self.makes_room:
            return set(range(len(self.steps))) - self.done
        size = 0
        while size < len(given_up):
            size = len(given_up)
            staying = {self.steps[index].source for index in given_up} & self.released
            still_full: set[str | None] = set()
            unmoved: set[str | None] = set()
            for index, step in enumerate(self.steps):
                doomed = (step.node or step.source) in staying or step.to in still_full or step.pod in unmoved
                if index not in self.done and (doomed or index in given_up):
                    given_up.add(index)
                    still_full |= {step.source} - {None}
                    unmoved |= {step.pod} - {None}
        return given_up


def _abridge(indexes: Set[int]) -> str:
    runs = ([index for _, index in run] for _, run in groupby(enumerate(sorted(indexes)), lambda at: at[1] - at[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _expand(text: str) -> Iterator[int]:
    for run in filter(None, text.split(",")):
        first, _, last = run.partition("-")
        yield from range(int(first), int(last or first) + 1)
