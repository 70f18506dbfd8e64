"""What a caller may choose about a plan."""

from collections.abc import Collection, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

from stowplan.state.pins import Ban


@dataclass(frozen=True, kw_only=True)
class PlanSettings:
    time_limit: float | None = None
    """Seconds for the whole cycle: by default 10, or 1 for each 1,000 pods if that is more; none with `iterations`."""
    gap: float | None = None
    """A plan this close to the bound is good enough, and a smaller saving is not worth a rearrangement.

    By default 0.1%, or 0.5% from 1,000 pods on: there the last tenths of a percent take hundreds of moves.
    """
    method: str | None = None
    """One of the optimizer's, in place of the policy's. It is an error if this one cannot take the cluster."""
    seed: int = 0
    iterations: int | None = None
    """A limit on each search that, unlike the clock, gives the same plan every time."""
    move_cost: float | None = None
    """The hourly saving that makes one move worth while. By default the PlacementPolicy's."""
    max_moves: int | None = None
    enough_moves: int | None = None
    """The most moves that the caller can use. Where the search finds more, the rest need not be put in order."""
    consolidate: bool = True
    """Without it, pods move only to make room for waiting ones."""
    prove: bool = True
    """Without it, the lower bound counts only the nodes that must stay. A proof is limited by the clock."""
    relieve: Collection[str] | None = None
    """The nodes that pods are moved off if they are overloaded. By default all are."""
    resilience: bool = False
    """Whether to measure what the plan does to resilience, and what its margins cost."""
    start_first: bool = False
    """Whether single replicas may move although their budget is spent, since their replacements will start first."""
    scheduler_name: str | None = None
    """Only this scheduler's pods are placed, moved or evicted. By default every pod is."""
    pinned: Collection[str] = frozenset()
    """The keys of further pods that must stay."""
    lifted: Collection[Ban] = ()
    """Causes of pins to suppose gone. Such a plan only shows what that would save: its steps are not safe."""
    threads: int | None = None
    """The most threads of a search. By default one for each core, up to four."""
    executor: Executor | None = None
    """Where the parts of a large search are solved. By default on this machine."""
    start: Mapping[str, str] = field(default_factory=dict)
    """A node for each of some pods, by key. Planning starts from there as far as valid steps lead to it."""

    @property
    def is_repeatable(self) -> bool:
        """Whether only iterations limit the searches, so that the clock has no say in the plan."""
        return self.iterations is not None and self.time_limit is None

    def for_cost_only(self, seconds: float, start: Mapping[str, str]) -> "PlanSettings":
        """For a short search of which only the cost is used. A repeatable one must equal the plan that it predicts."""
        return self if self.is_repeatable else replace(self, time_limit=seconds, start=start, prove=False)

    def seconds(self, pods: int) -> float:
        """The time limit, or else the default one for so many pods."""
        return max(10.0, pods / 1000) if self.time_limit is None else self.time_limit
