"""Best fit, and the constructive look-ahead heuristic CLH of Aydin, Muter and Birbil."""

import numpy as np

from stowplan_optimizer.instance import Floats, Instance, Ints
from stowplan_optimizer.methods.equal_hosts import EqualHosts
from stowplan_optimizer.stop_criterion import StopCriterion

LOOK_AHEAD = 2
_MOST_JOBS = 100_000
_UNUSED = -1


def best_fit(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    hosts = EqualHosts(instance, criterion)
    hosts.refuse_beyond("best-fit", _MOST_JOBS)
    hosts.offer(by_arrival(hosts, look_ahead=0))


def look_ahead(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    hosts = EqualHosts(instance, criterion)
    hosts.refuse_beyond("clh", _MOST_JOBS)
    hosts.offer(by_arrival(hosts, LOOK_AHEAD))


def by_arrival(hosts: EqualHosts, look_ahead: int) -> Ints:
    """Place each job so that it and the next few add least cost; on a tie, by best fit.

    Once the criterion is met, the remaining jobs are placed by best fit alone.
    """
    order, servers = np.argsort(hosts.start, kind="stable").tolist(), _Servers(hosts)
    for position, job in enumerate(order):
        ahead = 0 if hosts.criterion.is_met() else look_ahead
        servers.place(job, servers.choose(order[position : position + 1 + ahead]))
    return servers.bins


class _Servers:
    """The servers as jobs arrive one by one: what runs on each, and until when it is busy."""

    def __init__(self, hosts: EqualHosts) -> None:
        self._hosts = hosts
        self.bins = np.zeros(len(hosts), np.int32)
        self._busy_until = np.full(1 + LOOK_AHEAD, _UNUSED)  # always ends in enough unused servers to look ahead
        self._alive = np.empty(0, np.int64)
        self._scale = 1 / np.where(hosts.capacity > 0, hosts.capacity, 1)

    def place(self, job: int, server: int) -> None:
        if self._busy_until[server] == _UNUSED:
            self._busy_until = np.append(self._busy_until, _UNUSED)
        self.bins[job] = server
        self._busy_until[server] = max(self._busy_until[server], self._hosts.end[job])
        self._alive = np.append(self._alive[self._hosts.end[self._alive] > self._hosts.start[job]], job)

    def choose(self, arrivals: list[int]) -> int:
        """The server for the first of these jobs."""
        loads = np.zeros((len(arrivals), len(self._busy_until), len(self._scale)))
        for load, job in zip(loads, arrivals, strict=True):
            alive = self._alive[self._hosts.end[self._alive] > self._hosts.start[job]]
            np.add.at(load, self.bins[alive], self._hosts.size[alive])
        return self._cheapest(arrivals, loads, self._busy_until)[1]

    def _cheapest(self, arrivals: list[int], loads: Floats, busy_until: Ints) -> tuple[float, int]:
        """The least cost that the arrivals add, given the loads at their starts; and the first one's server."""
        hosts, (job, *later) = self._hosts, arrivals
        least, best = np.inf, 0
        for server in self._candidates(job, loads[0], busy_until):
            is_off = busy_until[server] < hosts.start[job]
            cost = hosts.fire_up_cost * is_off + hosts.price * (busy_until[server] == _UNUSED)
            if later and cost < least:
                next_loads, next_until = loads[1:].copy(), busy_until.copy()
                next_loads[hosts.start[later] < hosts.end[job], server] += hosts.size[job]
                next_until[server] = max(next_until[server], hosts.end[job])
                cost += self._cheapest(later, next_loads, next_until)[0]
            if cost < least:
                least, best = cost, server
            if not least or not later:
                break
        return least, best

    def _candidates(self, job: int, load: Floats, busy_until: Ints) -> list[int]:
        """Running servers with room, the fullest first; then one that is off, since those are all alike."""
        is_on = busy_until >= self._hosts.start[job]
        roomy = np.flatnonzero(is_on & (load + self._hosts.size[job] <= self._hosts.room).all(axis=1))
        fullest: list[int] = roomy[np.argsort(-load[roomy] @ self._scale, kind="stable")].tolist()
        return [*fullest, int(np.argmin(is_on))]
