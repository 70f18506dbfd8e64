"""Measures a simulation, in the same way for every scheduler."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stowplan.api.service import SlaRecord
from stowplan.groups import sla
from stowplan.model.objects import HOURS, Node
from stowplan.simulation.script import App, Script, SimulatedGroup

_HOUR = 3600
_SAMPLES = 720


class Sample(NamedTuple):
    """The cluster at one moment, and the boots so far. `waiting` is the most since the last sample."""

    hour: float
    nodes: int
    waiting: int
    boots: int


@dataclass
class SimulationResult:
    node_hours: float = 0.0
    cost: float = 0.0
    boots: int = 0
    mean_wait: float = 0.0
    longest_wait: float = 0.0
    left_waiting: int = 0
    moves: int = 0
    sets_in_part: int = 0
    sla_breaches: int = 0
    overloaded_hours: float = 0.0
    samples: list[Sample] = field(default_factory=list)


@dataclass(slots=True)
class _Count:
    asked: int = 0
    bound: int = 0
    ready: int = 0

    def needed(self, app: App) -> int:
        return self.asked if app.minimum is None else min(app.minimum, self.asked)


@dataclass(slots=True)
class _GroupStatus:
    """A pod group is `in_part` when one of its pods has been bound while others that it needs are still pending."""

    counts: dict[App, _Count] = field(default_factory=lambda: defaultdict(_Count))
    gained: bool = False
    in_part: bool = False
    sla: SlaRecord | None = None


class Meter:
    """Adds up the `SimulationResult` as the `World` reports each change to nodes and pods."""

    def __init__(self, script: Script) -> None:
        self.counting = False  # Boots, moves and waits are counted only once the cluster has been set up.
        self._script, self._now, self._result = script, script.epoch, SimulationResult()
        self._prices: dict[int, float] = {}
        self._hourly_cost = 0.0
        self._waits: list[float] = []
        self._waiting = self._most_waiting = 0
        self._groups: dict[SimulatedGroup, _GroupStatus] = defaultdict(_GroupStatus)
        self._changed: set[SimulatedGroup] = set()
        self._spare_cpu: dict[int, np.typing.NDArray[np.int64]] = {}
        self._overloaded = np.zeros(HOURS, int)  # how many nodes are, in each hour of the day

    def node_added(self, row: int, node: Node, price: float) -> None:
        self._prices[row] = price
        self._hourly_cost += price
        self._spare_cpu[row] = np.full(HOURS, node.allocatable.get("cpu", 0))
        self._result.boots += self.counting

    def node_removed(self, row: int) -> None:
        self._hourly_cost -= self._prices.pop(row)

    def moved(self) -> None:
        self._result.moves += 1
        self._waits.pop()  # The replacement's wait of zero would lower the mean.

    def pod_created(self, app: App) -> None:
        self._waiting += 1
        self._count(app).asked += 1

    def pod_gave_up(self, app: App, waited: float) -> None:
        self._stop_waiting(waited)
        self._count(app).asked -= 1

    def pod_bound(self, app: App, row: int, waited: float) -> None:
        self._stop_waiting(waited)
        self._use(app, row, 1)
        self._count(app).bound += 1
        if app.group in self._changed:
            self._groups[app.group].gained = True

    def pod_ready(self, app: App) -> None:
        self._count(app).ready += 1

    def pod_left(self, app: App, row: int, *, was_ready: bool) -> None:
        self._use(app, row, -1)
        counts = self._count(app)
        counts.asked, counts.bound, counts.ready = counts.asked - 1, counts.bound - 1, counts.ready - was_ready

    def advance(self, now: float) -> None:
        """Let time pass with the cluster as it stands."""
        if now == self._now:
            return
        while self._changed:
            self._judge(self._changed.pop())
        result, script = self._result, self._script
        self._most_waiting = max(self._most_waiting, self._waiting)
        while self._now < now:
            sample_at = script.epoch + script.duration * len(result.samples) / _SAMPLES
            until = min(now, sample_at, (self._now // _HOUR + 1) * _HOUR)
            hours = (until - self._now) / _HOUR
            result.node_hours += hours * len(self._prices)
            result.cost += hours * self._hourly_cost
            result.overloaded_hours += hours * int(self._overloaded[int(self._now // _HOUR % HOURS)])
            self._now = until
            if until == sample_at:
                hour = (until - script.epoch) / _HOUR
                result.samples.append(Sample(hour, len(self._prices), self._most_waiting, result.boots))
                self._most_waiting = self._waiting

    def sla_record(self, group: SimulatedGroup) -> SlaRecord | None:
        record = self._groups[group].sla
        if record is None or group.tier is None:
            return None
        return sla.account(record, group.tier, available=record.available, now=self._now)

    def finish(self, waiting_since: list[float]) -> SimulationResult:
        self.advance(self._script.epoch + self._script.duration)
        result, waits = self._result, self._waits + [self._now - since for since in waiting_since]
        result.mean_wait, result.longest_wait = sum(waits) / max(1, len(waits)), max(waits, default=0.0)
        result.left_waiting = len(waiting_since)
        result.sla_breaches = sum(each.breaches for each in map(self.sla_record, list(self._groups)) if each)
        return result

    def _stop_waiting(self, waited: float) -> None:
        self._waiting -= 1
        if self.counting:
            self._waits.append(waited)

    def _use(self, app: App, row: int, change: int) -> None:
        spare = self._spare_cpu[row]
        self._overloaded -= spare < 0
        spare -= change * (np.array(app.usage) if app.usage else app.template.requests.get("cpu", 0))
        self._overloaded += spare < 0

    def _count(self, app: App) -> _Count:
        if app.group is None or (app.minimum == 0 and app.group.tier is None):
            return _Count()
        self._changed.add(app.group)
        return self._groups[app.group].counts[app]

    def _judge(self, group: SimulatedGroup) -> None:
        status = self._groups[group]
        counts = status.counts.items()
        whole = all(each.bound >= each.needed(app) for app, each in counts)
        status.gained &= not whole and any(each.bound for _, each in counts)
        self._result.sets_in_part += status.gained and not status.in_part
        status.in_part = status.gained
        if group.tier:
            available = all(each.ready >= each.needed(app) for app, each in counts)
            status.sla = sla.account(status.sla, group.tier, available=available, now=self._now)
