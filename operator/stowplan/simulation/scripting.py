"""Reads a scenario or a trace into a `Script`. Random arrivals are drawn here, so all schedulers get the same ones."""

import random
import zlib
from collections.abc import Iterator, Sequence
from itertools import count, pairwise, takewhile
from pathlib import Path
from statistics import fmean

from msgspec.structs import replace

from stowplan.api import API_VERSION, ElasticService
from stowplan.api.base import epoch
from stowplan.groups import tiers
from stowplan.groups.forecast import curves, schedules
from stowplan.model import quantity
from stowplan.model.frozen import share
from stowplan.model.objects import Owner, Record, Workload, workload_key
from stowplan.model.selectors import selector_of
from stowplan.simulation import replay, script, traces
from stowplan.simulation.scenario import Job, NodePool, Pods, Scenario, Service
from stowplan.simulation.script import App, Event, Pool, Scale, Script, SimulatedGroup, Start
from stowplan.state.movability import SAFE_TO_EVICT
from stowplan_optimizer import documents
from stowplan_optimizer.errors import InputError

_DAY, _HOUR = 86_400, 3600
_MOST_REPLICAS = 150_000
_POD_GROUP = "scheduling.x-k8s.io/pod-group"


def read_script(path: str, *, seed: int = 0, end_error: float | None = None) -> Script:
    """`end_error` replaces the scenario's own. An InputError names the file."""
    text, rows = documents.read_text(path), []
    with documents.naming(path):
        if traces.is_trace(text):
            scenario, rows = Scenario(trace=path), traces.read_trace(text)
        else:
            scenario = Scenario.parse(documents.only_document(text))
    if scenario.trace and not rows:
        text = documents.read_text(trace := Path(path).parent / scenario.trace)
        with documents.naming(trace):
            rows = traces.read_trace(text)
    if end_error is not None:
        scenario = scenario.model_copy(update={"end_error": end_error})
    with documents.naming(path):
        return script_of(scenario, rows, seed)


def script_of(scenario: Scenario, rows: Sequence[traces.Row] = (), seed: int = 0) -> Script:
    return _ScriptBuilder(scenario, rows, seed).build()


class _ScriptBuilder:
    """Expands a scenario's services, jobs, trace and failures into events, and checks that each pod fits a pool."""

    def __init__(self, scenario: Scenario, rows: Sequence[traces.Row], seed: int) -> None:
        self._scenario, self._rows, self._seed = scenario, rows, seed
        self._epoch = epoch(scenario.start)
        self._duration = scenario.duration or (replay.span(rows) if rows else _DAY)
        self._pools = [_pool(each) for each in scenario.pools] or replay.assumed_pools(rows)
        self._resources: dict[str, Record] = {}

    def build(self) -> Script:
        scenario, events, pods = self._scenario, [], 0
        for event in self._events():
            pods += event.count if isinstance(event, Start) else 1
            if pods > traces.MOST_PODS or (isinstance(event, Scale) and event.replicas > _MOST_REPLICAS):
                limits = f"{traces.MOST_PODS:,} pods and changes, and {_MOST_REPLICAS:,} replicas"
                raise InputError(f"is over the limits: {limits}")
            events.append(event)
        policy, resources = scenario.policy, list(self._resources.values())
        return Script(self._epoch, self._duration, self._pools, events, policy, scenario, resources, self._seed)

    def _events(self) -> Iterator[Event]:
        scenario = self._scenario
        for index, service in enumerate(scenario.services):
            yield from self._of_service(service, f"services[{index}]")
        for index, job in enumerate(scenario.jobs):
            yield from self._of_job(job, f"jobs[{index}]")
        if self._rows:
            yield from self._of_trace()
        for index, failure in enumerate(scenario.failures):
            self._check_pool(failure.pool, f"failures[{index}]")
            yield failure

    def _of_trace(self) -> Iterator[Start]:
        scenario, ends, seen = self._scenario, self._chance("/ends"), set()
        for start in replay.starts(self._rows, own_pools=not scenario.pools, end_error=scenario.end_error, chance=ends):
            if start.app not in seen:
                seen.add(start.app)
                self._check_room(start.app, "trace")
                if start.app.group:
                    self._resources[start.app.group.resource.key] = start.app.group.resource
            yield start

    def _of_service(self, service: Service, field: str) -> Iterator[Scale]:
        group = self._group_of(service, field)
        end = min(service.end or self._duration + 1, self._duration + 1)
        for index, component in enumerate(service.components):
            name, usage = _app_name(service, index), component.usage or component.demand
            template = script.pod_template(name, component.requests, component.pool)
            workload = script.workload("ReplicaSet", name, template)
            app = App(
                workload.template,
                workload,
                group,
                minimum=component.min_replicas if service.set_policy == "Minimum" else None,
                usage=curves.declared(usage) if usage else None,
                movable=service.migration == "Allowed",
            )
            self._check(app, component, f"{field}.components[{index}]")
            last = None
            for at, replicas in self._over_the_day(component.replicas, service.start, end):
                if replicas != last:
                    yield Scale(at, app, last := int(replicas))
            yield Scale(end, app, 0)

    def _group_of(self, service: Service, field: str) -> SimulatedGroup:
        components = [
            {"name": each.name, "selector": {"matchLabels": {"app": _app_name(service, index)}}}
            | {"minReplicas": each.min_replicas, "demand": each.demand.to_json() if each.demand else None}
            for index, each in enumerate(service.components)
        ]
        shared = {"tier", "set_policy", "anti_collocation", "migration"}
        spec = service.model_dump(mode="json", include=shared, exclude_none=True) | {"components": components}
        parsed = ElasticService.parse({"metadata": {"name": service.name}, "spec": spec})
        if refusal := tiers.refusal(self._scenario.policy, parsed):
            raise InputError(f"{field}.tier: {refusal.partition(', so')[0]}")
        resource = script.record(API_VERSION, "ElasticService", service.name, spec)
        self._resources[resource.key] = resource
        return SimulatedGroup(resource, service.anti_collocation, tiers.tier_of(self._scenario.policy, parsed))

    def _over_the_day(self, values: Sequence[float], start: float, end: float) -> Iterator[tuple[float, float]]:
        """When each value begins, where they divide the day equally from midnight UTC."""
        length = _DAY / len(values)
        for part in count(int((self._epoch + start) // length)):
            at = max(start, part * length - self._epoch)
            if at >= end:
                return
            yield at, values[part % len(values)]

    def _of_job(self, job: Job, field: str) -> Iterator[Start]:
        """Durations vary about the job's own. A CronJob's are left for Stowplan to learn from its earlier runs."""
        chance, errors = self._chance(job.name), self._chance(f"{job.name}/ends")
        template = script.pod_template(job.name, job.requests, job.pool, {SAFE_TO_EVICT: "false"})
        model = script.workload("Job", job.name, template)
        self._check(App(model.template), job, field)
        if job.schedule:
            spec = {"schedule": job.schedule, "timeZone": job.time_zone}
            runs = {"jobTemplate": {"spec": {"parallelism": job.pods, "template": template}}}
            self._resources[f"CronJob/{job.name}"] = script.record("batch/v1", "CronJob", job.name, spec | runs)
            model = replace(model, owner=Owner("CronJob", job.name))
        for number, at in enumerate(self._starts_of(job, chance), 1):
            seconds = job.duration * (1 + job.spread * chance.uniform(-1, 1))
            expected = seconds * (1 + self._scenario.end_error * errors.uniform(-1, 1))
            app = _run_of(model, f"{job.name}.run-{number}", job.pods)
            yield Start(at, app, job.pods, seconds, None if job.schedule else expected)

    def _starts_of(self, job: Job, chance: random.Random) -> Iterator[float]:
        if job.schedule:
            times = (time - self._epoch for time in schedules.starts(job.schedule, job.time_zone, self._epoch - 1))
            yield from takewhile(lambda at: at < self._duration, times)
        elif job.per_hour:
            if job.pods * fmean(job.per_hour) * self._duration / _HOUR > traces.MOST_PODS:
                raise InputError(f"is over the limit of {traces.MOST_PODS:,} pods, with the job {job.name} alone")
            parts = [*self._over_the_day(job.per_hour, 0, self._duration), (self._duration, 0)]
            for (at, rate), (until, _) in pairwise(parts):
                while rate and (at := at + chance.expovariate(rate / _HOUR)) < until:
                    yield round(at)
        else:
            yield from job.at or ()

    def _chance(self, purpose: str) -> random.Random:
        """A random generator for each purpose, so that changing one job leaves the others' arrivals as they were."""
        return random.Random(f"{self._seed}/{purpose}")

    def _check(self, app: App, pods: Pods, field: str) -> None:
        self._check_pool(pods.pool, field)
        self._check_room(app, field)

    def _check_pool(self, name: str | None, field: str) -> None:
        if name is not None and all(pool.name != name for pool in self._pools):
            raise InputError(f"{field}.pool: there is no pool {name}")

    def _check_room(self, app: App, field: str) -> None:
        if not any(pool.holds(app.template) for pool in self._pools):
            requests = app.template.requests.items()
            asked = [f"{name} {quantity.format_amount(name, each)}" for name, each in requests if name != "pods"]
            raise InputError(f"{field}: no node that it may use holds a pod with {', '.join(asked)}")


def _app_name(service: Service, component: int) -> str:
    """A label value that is the component's alone, however long the service's name."""
    return f"{service.name[:40]}.{zlib.crc32(service.name.encode()):08x}.{component}"


def _pool(pool: NodePool) -> Pool:
    room = {"pods": replay.POD_SLOTS} | quantity.rounded(quantity.exact(pool.allocatable, "allocatable"))
    return Pool(pool.name, share(room), pool.price, pool.min_nodes, pool.max_nodes, pool.zones)


def _run_of(model: Workload, name: str, pods: int) -> App:
    """One Job. Its pods start together, as a PodGroup."""
    labels, group = {"app": name}, None
    if pods > 1:
        labels[_POD_GROUP] = name
        group = SimulatedGroup(script.record("scheduling.x-k8s.io/v1alpha1", "PodGroup", name, {"minMember": pods}))
    template = replace(model.template, labels=share(labels), owner=Owner("Job", name, api_version="batch/v1"))
    key, selector = workload_key("Job", model.namespace, name), selector_of({"app": name})
    job = replace(model, key=key, name=name, template=template, selector=selector)
    return App(template, job, group, movable=False, batch=True)
