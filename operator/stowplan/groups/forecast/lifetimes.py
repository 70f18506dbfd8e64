"""When pods are expected to end, and which runs are still to come. These only guide placement: a pod that overruns
keeps its room, and is never evicted for it.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from statistics import median
from typing import Any, Self

from stowplan.api.base import epoch
from stowplan.groups.forecast import schedules
from stowplan.model.objects import Pod, Record, Resource, Workload
from stowplan.model.parse import parse_object
from stowplan.model.quantity import parse_duration
from stowplan.model.snapshot import Snapshot

EXPECTED_END = "stowplan.dev/expected-end"
EXPECTED_DURATION = "stowplan.dev/expected-duration"
_KUEUE_LIMIT = "kueue.x-k8s.io/max-exec-time-seconds"
_RUNS_REMEMBERED = 10


@dataclass(frozen=True, slots=True)
class Run:
    """A CronJob's next run: `count` pods like `pod`. The end is infinite if nothing says how long it takes."""

    start: float
    end: float
    pod: Pod
    count: int


@dataclass(slots=True)
class _CronJob:
    job: Workload
    schedule: str
    time_zone: str | None
    last_start: float | None
    next_start: float = -math.inf


def _time(text: Any) -> float | None:
    with suppress(ValueError, TypeError):
        return epoch(text)
    return None


def _cron_job(raw: dict[str, Any]) -> _CronJob | None:
    """None for one that is suspended, or that we cannot read."""
    with suppress(LookupError, TypeError, AttributeError, ValueError):
        spec, template = raw["spec"], raw["spec"]["jobTemplate"]
        names = {key: raw["metadata"].get(key) for key in ("name", "namespace")}
        job = parse_object({"metadata": (template.get("metadata") or {}) | names, "spec": template["spec"]}, "Job")
        if isinstance(job, Workload) and not spec.get("suspend"):
            last = _time((raw.get("status") or {}).get("lastScheduleTime") or raw["metadata"].get("creationTimestamp"))
            return _CronJob(job, str(spec["schedule"]), str(spec.get("timeZone") or "UTC"), last)
    return None


def _cron_job_key(job: Workload) -> str | None:
    return f"{job.namespace}/{job.owner.name}" if job.owner and job.owner.kind == "CronJob" else None


class Lifetimes:
    """Built from a snapshot, or kept current one object at a time. Times are seconds since the epoch."""

    def __init__(self) -> None:
        self._jobs: dict[str, Workload] = {}
        self._cron_jobs: dict[str, _CronJob] = {}
        self._durations: dict[str, dict[float, float]] = {}  # of each CronJob's last runs, by their ends

    @classmethod
    def of(cls, snapshot: Snapshot) -> Self:
        lifetimes = cls()
        for record in (*snapshot.resources.values(), *snapshot.workloads.values()):
            lifetimes.put(record)
        return lifetimes

    def put(self, record: Record) -> None:
        """Take in a new or changed object of any kind. Only Jobs and CronJobs matter."""
        if isinstance(record, Workload) and record.kind == "Job":
            self._jobs[f"{record.namespace}/{record.name}"] = record
            if (key := _cron_job_key(record)) and record.started is not None and record.completed is not None:
                runs = self._durations.get(key, {}) | {record.completed: record.completed - record.started}
                self._durations[key] = dict(sorted(runs.items())[-_RUNS_REMEMBERED:])
        elif isinstance(record, Resource) and record.kind == "CronJob":
            key = record.key.split("/", 2)[2]
            self._cron_jobs.pop(key, None)
            if cron_job := _cron_job(record.raw):
                self._cron_jobs[key] = cron_job

    def remove(self, record: Record) -> None:
        """A run is remembered after its Job has gone, for as long as its CronJob is active."""
        if isinstance(record, Workload) and record.kind == "Job":
            self._jobs.pop(f"{record.namespace}/{record.name}", None)
            if (key := _cron_job_key(record)) and key not in self._cron_jobs:
                self._durations.pop(key, None)
        elif isinstance(record, Resource) and record.kind == "CronJob":
            self._cron_jobs.pop(record.key.split("/", 2)[2], None)
            self._durations.pop(record.key.split("/", 2)[2], None)

    def end_of(self, pod: Pod, now: float) -> float:
        """Infinite if nothing says that it ends, and in the past if it has overrun. A waiting pod starts `now`."""
        if pod.deleted is not None:
            return pod.deleted
        job = self._jobs.get(f"{pod.namespace}/{pod.owner.name}") if pod.owner and pod.owner.kind == "Job" else None
        if (
            job is None
            and not pod.annotations
            and pod.active_deadline_seconds is None
            and _KUEUE_LIMIT not in pod.labels
        ):
            return math.inf
        return self._end(pod, job, _cron_job_key(job) if job else None, now if pod.started is None else pod.started)

    def busy_until(self, pods: Iterable[Pod], now: float) -> float:
        """When a node with these pods will have drained by itself; minus infinity if it is empty already."""
        latest = -math.inf
        for pod in pods:
            if not pod.daemon and (latest := max(latest, self.end_of(pod, now))) == math.inf:
                break
        return latest

    def next_runs(self, now: float, until: float) -> list[Run]:
        """The next run of each CronJob that starts before `until`, soonest first."""
        runs = []
        for key, each in self._cron_jobs.items():
            if each.next_start <= now:
                each.next_start = next(schedules.starts(each.schedule, each.time_zone, now, each.last_start), math.inf)
            if each.next_start < until:
                end = self._end(each.job.template, each.job, key, each.next_start)
                runs.append(Run(each.next_start, end, each.job.template, each.job.replicas))
        return sorted(runs, key=lambda run: run.start)

    def _end(self, pod: Pod, job: Workload | None, cron_job: str | None, start: float) -> float:
        """The best estimate, or a deadline if that comes first."""
        job_start = start if job is None or job.started is None else job.started
        notes = {**job.annotations, **pod.annotations} if job else pod.annotations
        estimate = _time(notes.get(EXPECTED_END))
        if estimate is None and (duration := parse_duration(notes.get(EXPECTED_DURATION, ""))) is not None:
            estimate = start + duration
        if estimate is None and (runs := self._durations.get(cron_job or "")):
            estimate = start + median(runs.values())
        ends = [math.inf if estimate is None else estimate]
        if pod.active_deadline_seconds is not None:
            ends.append(start + pod.active_deadline_seconds)
        if job and job.active_deadline_seconds is not None:
            ends.append(job_start + job.active_deadline_seconds)
        limit = pod.labels.get(_KUEUE_LIMIT) or (job.labels.get(_KUEUE_LIMIT, "") if job else "")
        if limit.isdecimal() and len(limit) < 12:
            ends.append(job_start + int(limit))
        return min(ends)
