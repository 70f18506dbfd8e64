"""Turns a trace's rows into events, and assumes nodes for a trace that comes without any."""

import math
import random
from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from stowplan.api import API_VERSION, AntiCollocation
from stowplan.model.frozen import Resources, share
from stowplan.model.objects import Owner
from stowplan.model.quantity import format_amount
from stowplan.simulation import script
from stowplan.simulation.script import App, Pool, SimulatedGroup, Start
from stowplan.simulation.traces import DISK, GPU, LONGEST, RDMA, Row
from stowplan_optimizer.errors import InputError

_GIB = 2**30
_CPU_NODE = {"cpu": 32_000, "memory": 128 * _GIB, DISK: 4096 * _GIB, RDMA: 100}
_GPU_NODE = {"cpu": 128_000, "memory": 1024 * _GIB, DISK: 8192 * _GIB, RDMA: 400, GPU: 8}
POD_SLOTS = 110


def assumed_pools(rows: Sequence[Row]) -> list[Pool]:
    """One pool for pods with GPUs and one for the rest, each a multiple of a usual node that holds the largest pod."""
    pools = []
    for name, usual in (("cpu", _CPU_NODE), ("gpu", _GPU_NODE)):
        own = {row.requests for row in rows if _pool_name(row) == name}
        largest = {resource: max((each.get(resource, 0) for each in own), default=0) for resource in usual}
        room = {each: size * max(1, math.ceil(largest[each] / size)) for each, size in usual.items()}
        if own:
            asked = {each: amount for each, amount in room.items() if largest[each] or each in ("cpu", "memory")}
            pools.append(Pool(name, share(asked | {"pods": POD_SLOTS})))
    return pools


def span(rows: Sequence[Row]) -> float:
    """From the first start to the last start or end."""
    seconds = max(row.start if math.isinf(row.end) else row.end for row in rows) - min(row.start for row in rows)
    if not 0 < seconds <= LONGEST:
        raise InputError(f"the trace spans {seconds:g} seconds; expected more than 0 and at most a year")
    return seconds


def starts(rows: Sequence[Row], *, own_pools: bool, end_error: float, chance: random.Random) -> Iterator[Start]:
    """With `own_pools`, a pod is tied to the one of `assumed_pools` that was made for it."""
    caps: dict[tuple[str, str], int] = {}
    for row in rows:
        if row.cap:
            caps[_family(row)] = min(row.cap, caps.get(_family(row), row.cap))
    names = {family: f"trace.{number}" for number, family in enumerate(dict.fromkeys(map(_family, rows)))}
    groups = {family: _capped(names[family], cap) for family, cap in caps.items()}
    apps: dict[tuple[str, Resources], App] = {}
    first = min(row.start for row in rows)
    for row in rows:
        name = names[_family(row)]
        if (name, row.requests) not in apps:
            apps[name, row.requests] = _app(name, row, groups.get(_family(row)), own_pools)
        seconds = row.end - row.start
        expected = seconds * (1 + end_error * chance.uniform(-1, 1)) if math.isfinite(seconds) else None
        yield Start(row.start - first, apps[name, row.requests], 1, seconds, expected)


def _pool_name(row: Row) -> str:
    return "gpu" if GPU in row.requests else "cpu"


def _family(row: Row) -> tuple[str, str]:
    return row.app, _pool_name(row)


def _capped(name: str, cap: int) -> SimulatedGroup:
    rule = AntiCollocation(max_per_domain=cap)
    component = {"name": "pods", "selector": {"matchLabels": {"app": name}}, "minReplicas": 0}
    spec = {"components": [component], "setPolicy": "Minimum", "antiCollocation": rule.to_json()}
    return SimulatedGroup(script.record(API_VERSION, "ElasticService", name, spec), rule)


def _app(name: str, row: Row, group: SimulatedGroup | None, own_pools: bool) -> App:
    requests = {resource: format_amount(resource, amount) for resource, amount in row.requests.items()}
    template = script.pod_template(name, requests, _pool_name(row) if own_pools else None)
    pod = script.workload("ReplicaSet", name, template).template
    return App(replace(pod, owner=Owner("Trace", name)), group=group, minimum=0)
