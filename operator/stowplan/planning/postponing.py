"""The moves that are allowed, but that no plan proposes just now."""

import math
from collections.abc import Iterable, Iterator

from stowplan.groups import Catalog
from stowplan.groups.forecast.lifetimes import Lifetimes
from stowplan.model.objects import Pod
from stowplan.model.replicas import replicas
from stowplan.state.pins import Ban, Pin

_SOON = 3600
_ENDING = Pin(Ban.ENDING, "it is expected to end within the hour", "wait until it has ended")


def postponed(pods: Iterable[Pod], lifetimes: Lifetimes, catalog: Catalog, now: float) -> Iterator[tuple[str, Pin]]:
    """The keys of the pods that will soon end anyway, and of those whose service has little downtime left."""
    for alike in replicas(pods):
        if lifetimes.end_of(alike[0], now) < math.inf:
            yield from ((pod.key, _ENDING) for pod in alike if lifetimes.end_of(pod, now) < now + _SOON)
    for group in catalog.at_risk():
        pin = Pin(Ban.AT_RISK, f"{group.title} is about to breach its objective", "wait for its next billing period")
        yield from ((pod.key, pin) for pod in group.bound)
