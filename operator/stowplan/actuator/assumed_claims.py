"""Allocations that are being written. The cache shows them meanwhile, as it does assumed pods."""

from msgspec.structs import replace

from stowplan.actuator.allocations import Choice
from stowplan.model.dra.objects import ResourceClaim
from stowplan.scheduling import SchedulerCache


class AssumedClaims:
    def __init__(self, cache: SchedulerCache) -> None:
        self._cache, self._claims = cache, cache.state.objects.resource_claims
        self.choices: dict[str, Choice] = {}
        self._real: dict[str, ResourceClaim | None] = {}

    def assume(self, claim: ResourceClaim, choice: Choice) -> None:
        self.choices[claim.key], self._real[claim.key] = choice, self._claims.get(claim.key)
        self._cache.state.add(replace(claim, allocation=choice.allocation))

    def observe(self, claim: ResourceClaim) -> None:
        """The informer has put this version into the cache, or removed it. A real allocation ends the assumed one."""
        if claim.key in self.choices:
            if claim.allocation is None and claim.key in self._claims:
                self.assume(claim, self.choices[claim.key])
            else:
                del self.choices[claim.key], self._real[claim.key]

    def forget(self, key: str) -> None:
        if self.choices.pop(key, None) is not None:
            if real := self._real.pop(key):
                self._cache.put(real)
            else:
                self._cache.remove(self._claims[key])

    def clear(self) -> None:
        for key in list(self.choices):
            self.forget(key)
