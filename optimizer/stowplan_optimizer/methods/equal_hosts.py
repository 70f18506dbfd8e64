"""An instance as the packing papers' methods need it: every copy is required, and all hosts are equal."""

import numpy as np

from stowplan_optimizer.errors import NoAnswerError
from stowplan_optimizer.instance import Instance, Ints
from stowplan_optimizer.methods import too_large
from stowplan_optimizer.stop_criterion import StopCriterion


class EqualHosts:
    """The sizes and the one capacity of such an instance, and the way to report packings and bounds for it.

    A method may number its *bins* as it likes; `offer` turns them into hosts.
    """

    def __init__(self, instance: Instance, criterion: StopCriterion) -> None:
        if not len(instance.host_type):
            raise NoAnswerError("no answer exists: there is no host")
        self.instance, self.criterion = instance, criterion
        entry, items = instance.host_type[0], instance.copy_item
        self.available = len(instance.host_type)
        self.capacity, self.room = instance.capacity[entry], instance.room[entry]
        self.price, self.fire_up_cost = float(instance.cost[entry]), instance.fire_up_cost
        self.value = float(instance.value[items].sum())
        self.size = instance.size[items]
        self.start, self.end = instance.first_period[items], instance.end_period[items]
        self.share = self.size / np.where(self.capacity > 0, self.capacity, 1)
        peaks = instance.size[: len(instance.keys)]
        if instance.has_waves:  # the methods that take waves take one resource, and no curves
            peaks = peaks + np.linalg.norm(instance.wave, axis=2)
        for item in np.flatnonzero((peaks > self.room).any(axis=1))[:1]:
            raise NoAnswerError(f"no answer exists: {instance.keys[item]} fits on no host")

    def __len__(self) -> int:
        return len(self.size)

    def refuse_beyond(self, name: str, copies: int) -> None:
        if len(self) > copies:
            raise too_large(name, f"it takes up to {copies:,} copies, and there are {len(self):,}")

    def fits(self, bins: Ints) -> bool:
        """Whether a packing without waves keeps the capacities: a solver's tolerances are looser than the checker's."""
        for copies in np.split(np.argsort(bins), np.cumsum(np.bincount(bins))[:-1]):
            moments = np.unique(self.start[copies])[:, None]
            alive = (self.start[copies] <= moments) & (moments < self.end[copies])
            if (alive @ self.size[copies] > self.room).any():
                return False
        return True

    def cost(self, bins: Ints) -> float:
        return self.price * len(np.unique(bins)) + self.fire_up_cost * self.instance.fire_ups(
            self.instance.copy_item, bins
        )

    def offer(self, bins: Ints) -> None:
        """Offer a packing that keeps the capacities. It is dropped if it needs more hosts than there are."""
        placement = compact(bins)
        if placement.max() < self.available:
            self.criterion.incumbent.offer(placement, self.instance.objective(placement))

    def prove(self, hosts: int) -> None:
        """Record that no answer has fewer hosts."""
        least_cost = hosts * (self.price + self.fire_up_cost) if hosts <= self.available else np.inf
        self.criterion.incumbent.tighten(self.value - least_cost)

    def hosts_worth_trying(self, bins: Ints) -> int:
        """As many hosts as an answer can have that is no worse than this packing."""
        each, used = self.price + self.fire_up_cost, len(np.unique(bins))
        most = max(used, int(self.cost(bins) / each + 1e-9)) if each else used
        return min(most, self.available, len(self))


def compact(bins: Ints) -> Ints:
    """The same packing, with its bins numbered from 0 without gaps."""
    return np.unique(bins, return_inverse=True)[1].astype(np.int32)
