"""Works out a service's `status.demand`, asking Prometheus for the components that are to be learned."""

from collections.abc import Sequence
from typing import Protocol

from stowplan.api import ElasticService, seconds
from stowplan.api.base import epoch, timestamp
from stowplan.api.demand import DemandPolicy, DemandStatus
from stowplan.groups.definitions import of_service
from stowplan.groups.forecast import curves, fitting, queries
from stowplan.model.objects import Pod

Samples = dict[int, float]  # by time


class History(Protocol):
    """A Prometheus."""

    matchers: Sequence[str]
    """To be added to every selector."""

    async def query_range(self, query: str, start: int, end: int, step: int, series: int = 1) -> dict[int, float]:
        """`series` is about how many the query reads. Raises OSError if there is no answer."""

    async def by_container(self, query: str, start: int, end: int, step: int, series: int) -> dict[str, Samples]:
        """The same, for each container."""


_SERIES_PER_POD = 10  # A generous guess: five containers, each scraped twice.
_LONGEST_HISTORY = 90 * fitting.DAY
_MOST_CORES = 10**6
# These say nothing against a curve that was learned before, so that one stays for a while.
PASSING_REASONS = ("NoPrometheus", "PrometheusFailed", "NoPods")
_KEPT_FOR = 3 * fitting.DAY


async def learn(
    service: ElasticService, pods: Sequence[Pod], history: History | None, policy: DemandPolicy, now: float
) -> list[DemandStatus]:
    """An entry for each component that has a `demand`. `pods` include the service's own."""
    definition, namespace = of_service(service), service.key.partition("/")[0]
    result = []
    for component, part in zip(service.spec.components, definition.parts, strict=True):
        if component.demand is None:
            continue
        if curve := curves.declared(component.demand):
            result.append(DemandStatus(name=component.name, source="Declared", millicores=list(curve)))
            continue
        own = [pod for pod in pods if pod.namespace == namespace and definition.part_of(pod) is part]
        try:
            result.append(await _learned(component.name, own, history, policy, now))
        except fitting.NoCurveError as error:
            result.append(_fallback(service, component.name, error, now))
    return result


def span_of(pods: Sequence[Pod], policy: DemandPolicy, now: float, step: int) -> tuple[int, int, int, int]:
    """The start, end, step and number of series of a query for these pods' history."""
    end = int(now) // step * step
    return end - min(seconds(policy.history), _LONGEST_HISTORY) // step * step, end, step, _SERIES_PER_POD * len(pods)


async def _learned(
    name: str, pods: list[Pod], history: History | None, policy: DemandPolicy, now: float
) -> DemandStatus:
    if history is None:
        raise fitting.NoCurveError("NoPrometheus", "Stowplan was given no Prometheus")
    if not pods:
        raise fitting.NoCurveError("NoPods", "it has no pod whose name would lead to its history")
    step, namespace = fitting.STEP, pods[0].namespace
    start, end, *_ = span = span_of(pods, policy, now, step)
    use_query = queries.use_query(namespace, pods, step, history.matchers)
    # Windows that overlap, or a reset between two of them would go unseen.
    resets_query = queries.resets_query(namespace, pods, 2 * step, history.matchers)
    try:
        cores = await history.query_range(use_query, *span)
        resets = await history.query_range(resets_query, *span) if cores else {}
    except queries.SeveralClustersError as error:
        raise fitting.NoCurveError("SeveralClusters", str(error)) from None
    except OSError as error:
        raise fitting.NoCurveError("PrometheusFailed", str(error)) from None
    if resets:
        raise fitting.NoCurveError("CounterResets", f"a CPU counter was reset near {timestamp(max(resets))}")
    usable = {time: 1000 * value for time, value in cores.items() if start <= time <= end and 0 <= value <= _MOST_CORES}
    fit = fitting.fit(usable, end)
    return DemandStatus(
        name=name, source=fit.model, millicores=fit.with_margin(policy.margin), learned_at=timestamp(end)
    )


def _fallback(service: ElasticService, name: str, error: fitting.NoCurveError, now: float) -> DemandStatus:
    why = {"reason": error.reason, "message": str(error)}
    for earlier in service.status.demand if error.reason in PASSING_REASONS else ():
        if earlier.name == name and earlier.learned_at and now - epoch(earlier.learned_at) < _KEPT_FOR:
            return earlier.model_copy(update=why)
    return DemandStatus(name=name, source="Request", reason=error.reason, message=str(error))


def with_demand(service: ElasticService, demand: list[DemandStatus]) -> ElasticService:
    return service.model_copy(update={"status": service.status.model_copy(update={"demand": demand})})
