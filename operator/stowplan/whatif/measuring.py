"""Finds the use of every workload for one plan, and says where it came from."""

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from stowplan.api.demand import DemandPolicy
from stowplan.groups.forecast import history
from stowplan.groups.forecast.learning import History
from stowplan.groups.forecast.queries import SeveralClustersError
from stowplan.groups.forecast.sources import Sources, by_workload, use_key
from stowplan.model.snapshot import Snapshot
from stowplan.model.use import POD_METRICS, SOURCES
from stowplan.model.words import counted
from stowplan.plan.plan import Plan
from stowplan_optimizer.errors import InputError

_AT_ONCE = 4  # Prometheus runs 20 queries at once by default, and has other users.


def add_use(snapshot: Snapshot, now: float, learned: dict[str, history.Measured] | None = None) -> None:
    sources = Sources(snapshot)
    sources.history = learned or {}
    snapshot.uses, snapshot.pod_metrics = sources.all(now), {}


async def read_history(
    snapshot: Snapshot, prometheus: History, policy: DemandPolicy, now: float, progress: Callable[[str], None]
) -> dict[str, history.Measured]:
    """It gives up, with a note, once several queries in a row have failed."""
    workloads, large = by_workload(snapshot), history.large_burst(snapshot.nodes.values())
    due, found, errors = iter(workloads.items()), dict[str, history.Measured](), list[OSError]()
    done = failures = 0

    async def work() -> None:
        nonlocal done, failures
        for key, pods in due:
            progress(f"reading use from Prometheus: {done:,} of {counted(len(workloads), 'workload')}")
            try:
                if measured := await history.measure(pods, prometheus, policy, now, large):
                    found[key] = measured
                done, failures = done + 1, 0
            except OSError as error:
                errors.append(error)
                failures += 1
                if not done or failures >= _AT_ONCE or isinstance(error, SeveralClustersError):
                    return

    await asyncio.gather(*(work() for _ in range(_AT_ONCE)))
    if mixed := [each for each in errors if isinstance(each, SeveralClustersError)]:
        raise InputError(str(mixed[0]))
    if errors:
        snapshot.notes.append(f"The use of {counted(len(workloads) - done, 'workload')} could not be read. {errors[0]}")
    elif workloads and not found:
        snapshot.notes.append("Prometheus has no container_cpu_usage_seconds_total for any of these pods.")
    return found


def with_sources(plan: Plan, snapshot: Snapshot) -> Plan:
    pods = [pod for pod in snapshot.pods.values() if not pod.finished]
    uses = (snapshot.uses.get(use_key(snapshot, pod)) for pod in (pods if snapshot.uses else ()))
    counts = Counter(use.source for use in uses if use)
    unknown, sources = len(pods) - counts.total(), {source: counts[source] for source in SOURCES if counts[source]}
    plan = replace(plan, details=plan.details | {"use": {"sources": sources, "unknown": unknown}})
    if not sources:
        return plan
    parts = [
        f"{source}{' (one reading)' * (source == POD_METRICS)} for {counted(count, 'pod')}"
        for source, count in sources.items()
    ]
    rest = f"; only requests for {counted(unknown, 'pod')}" if unknown else ""
    return replace(plan, headlines={"Use": [f"From {', '.join(parts)}{rest}."]} | plan.headlines)
