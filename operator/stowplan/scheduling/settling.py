"""Holds back a gang of unknown size while its controller may still be creating pods."""

from dataclasses import replace

from stowplan.groups import Hold, PodGroup
from stowplan.scheduling.cache import SchedulerCache

QUIET_SECONDS = 2.0


class Settling:
    """Such a gang is taken to be complete once no pod has joined it for a moment."""

    def __init__(self, cache: SchedulerCache) -> None:
        self._cache = cache
        self._members: dict[str, frozenset[str]] = {}  # the UIDs of each gang's waiting pods
        self._until: dict[str, float] = {}

    def hold(self, gang: PodGroup, now: float) -> PodGroup:
        if gang.started or not (gang.size_is_guessed and gang.required):
            self._members.pop(gang.key, None)
            self._until.pop(gang.key, None)
            return gang
        members = frozenset(pod.uid or pod.key for pod in gang.required if not pod.placeholder)
        if not members <= self._members.get(gang.key, frozenset()):
            self._members[gang.key], self._until[gang.key] = members, now + QUIET_SECONDS
        if gang.key not in self._until:
            return gang
        hold = Hold("SetIncomplete", f"{gang.title} starts together, and more of its pods may be coming")
        held = {**gang.held, **dict.fromkeys(gang.placeable, hold)}
        return replace(gang, required=(), future=(), extras=(), held=held)

    def tick(self, now: float) -> None:
        for key in [key for key, until in self._until.items() if until <= now]:
            del self._until[key]
            self._cache.changes.groups.add(key)
