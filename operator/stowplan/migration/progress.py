"""Which steps of a plan are done, which are given up, and which may be taken now."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from stowplan.services.resources.plan import Failure, MigrationPlanStatus, Step


class Progress:
    def __init__(self, steps: Sequence[Step], status: MigrationPlanStatus) -> None:
        self.steps = steps
        self.done = {index for index in _expand(status.done) if index < len(steps)}
        self.failures = [failure for failure in status.failures if failure.step < len(steps)]
        self.renamed = dict(status.renamed)
        self.released = frozenset(step.node for step in steps if step.node)
        self.makes_room = any(step.action == "bind" for step in steps)
        self._remaining = self._without_failed_branches()

    def remaining(self) -> Sequence[tuple[int, Step]]:
        """The steps that are under way or still to come. Later progress leaves the sequence as it is."""
        return self._remaining

    def pod_key(self, step: Step) -> str:
        """What the step's pod is called now."""
        return self.renamed.get(step.pod or "", step.pod or "")

    def finish(self, index: int, replacement: str | None = None) -> None:
        self.done.add(index)
        self._remaining = [each for each in self._remaining if each[0] != index]
        pod = self.steps[index].pod or ""
        self.renamed.pop(pod, None)
        if replacement and any(later.pod == pod for later in self.steps[index + 1 :]):
            self.renamed[pod] = replacement

    def fail(self, failure: Failure) -> None:
        self.failures.append(failure)
        self._remaining = self._without_failed_branches()

    def independent(self) -> Iterator[tuple[int, Step, bool]]:
        """Each remaining step, and whether the room and the pod that it needs depend on no earlier one.

        Once all that leaves a node beforehand has left, the node only fills up, so arrivals may come in any order.
        """
        sources: set[str | None] = set()
        targets: set[str | None] = set()
        pods: set[str | None] = set()
        for index, step in self.remaining():
            if step.action == "release":
                yield index, step, step.node not in sources and step.node not in targets
                continue
            yield index, step, step.pod not in pods and (step.to is None or step.to not in sources)
            sources.add(step.source)
            targets.add(step.to)
            pods.add(step.pod)

    def nodes_to_cordon(self) -> set[str]:
        """The nodes that will be released, or have been, and that no step still needs."""
        remaining = self.remaining()
        releases = {step.node for _, step in remaining if step.node} | self.emptied()
        return releases - {step.to for _, step in remaining}

    def emptied(self) -> set[str]:
        return {node for index in self.done if (node := self.steps[index].node)}

    def done_as_text(self) -> str:
        runs = (
            [index for _, index in run] for _, run in groupby(enumerate(sorted(self.done)), lambda at: at[1] - at[0])
        )
        return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)

    def _without_failed_branches(self) -> list[tuple[int, Step]]:
        over = self.done | self._branches_of_failures()
        return [(index, step) for index, step in enumerate(self.steps) if index not in over]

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


def _expand(text: str) -> Iterator[int]:
    for run in filter(None, text.split(",")):
        first, _, last = run.partition("-")
        yield from range(int(first), int(last or first) + 1)
