"""Proposes the changes that overload and repair tries. They are judged by total capacity alone, so may not fit."""

from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Floats, Ints
from stowplan_optimizer.search.start import ServiceTotals
from stowplan_optimizer.search.state import SearchState

MOST_EXCHANGED = 12  # hosts that may close to pay for a larger one, or open to replace one
EFFORT_WEIGHT = 0.15  # of what there is to move, against the price, in choosing a host to close

_NONE = np.empty(0, np.int32)


class Proposal(NamedTuple):
    """A change to try: the hosts to use, the copies to place on them, and the copies to leave out."""

    hosts: Bools  # the hosts to use
    arriving: Ints  # copies that need a host among them
    dropped: Ints = _NONE
    service: int = NOWHERE  # the one that it admits


class _HostValues(NamedTuple):
    """What closing each host would save, what each resource is worth, and which hosts could be opened."""

    saving: Floats  # [H] by closing each host
    prices: Floats  # [D] by scarcity
    spare: Bools  # [H]
    batch: int


class Proposer:
    """Draws proposals: place missing copies, admit an optional service, or close hosts and open cheaper ones.

    It counts the failures of each host and service, and proposes those less often.
    """

    def __init__(self, state: SearchState, services: ServiceTotals, random: np.random.Generator) -> None:
        self._state, self._services, self._random = state, services, random
        self._choices = state.allowed.sum(axis=1)[state.allowed_row]
        self._is_mixed = bool(np.ptp(state.host_cost) > 0)
        self._host_failures = np.zeros(len(state.held))
        self._service_failures = np.zeros(len(state.penalty))

    def record_failure(self, proposal: Proposal, reachable: Bools) -> None:
        """Make a proposal that failed, and was undone, less likely."""
        if proposal.service != NOWHERE:
            self._service_failures[proposal.service] += 1
        else:
            self._host_failures[reachable & (proposal.hosts != (self._state.held > 0))] += 1

    def complete(self, reachable: Bools) -> Proposal:
        """Place the copies that required services lack, on any host."""
        state = self._state
        items = np.flatnonzero((state.placed < state.minimum) & ~state.optional[state.item_service])
        return Proposal(reachable, self._lacking(items))

    def admit(self, reachable: Bools) -> Proposal | None:
        """Place a service that is left out, if need be instead of others that are worth less together."""
        state, services = self._state, self._services
        hosts = reachable & ((state.held > 0) | (state.host_cost == 0))
        left_out = np.flatnonzero((state.service_placed == 0) & (services.worth > 0))
        if not len(left_out) or not hosts.any():
            return None
        appeal = np.log(services.density[left_out]) - 0.2 * self._service_failures[left_out]
        service = int(left_out[np.argmax(appeal + 0.1 * self._random.random(len(left_out)))])
        self._service_failures[service] += 0.25
        lack, gain = services.demand[service] - self._slack(hosts), services.worth[service]
        rivals = np.flatnonzero(state.optional & (state.service_placed > 0) & (services.worth < gain))
        dropped = np.zeros(len(state.penalty), np.bool_)
        while (lack > 0).any():
            rivals = rivals[(services.worth[rivals] < gain) & ~dropped[rivals]]
            if not len(rivals):
                return None
            relief = np.minimum(services.demand[rivals], np.maximum(lack, 0)) @ state.price
            noise = 1 + 0.3 * self._random.random(len(rivals))
            rival = rivals[np.argmax(relief * noise / (np.maximum(services.worth[rivals], 0) + 1e-12))]
            dropped[rival], lack, gain = True, lack - services.demand[rival], gain - services.worth[rival]
        items = np.arange(*state.service_start[service : service + 2])
        leaving = np.flatnonzero(dropped[state.item_service[state.copy_item]]).astype(np.int32)
        return Proposal(hosts, self._lacking(items), leaving, service)

    def consolidate(self, reachable: Bools, batch: int, reserve: float) -> Proposal | None:
        """Close about `batch` badly priced hosts, opening better ones so that the share `reserve` stays free."""
        state = self._state
        in_use = reachable & (state.held > 0)
        supply = np.bincount(state.host_type[in_use], minlength=len(state.room)) @ state.room + 1e-300
        slack = self._slack(in_use)
        prices = 1 / (np.maximum(slack / supply, 0) + 0.02) ** 2 / np.maximum(supply, 1 / state.scale)
        saving = self._savings(in_use)
        values = _HostValues(saving, prices, reachable & ~in_use, batch)
        doubt = min(self._host_failures.sum(), 15) / 15
        if self._is_mixed and self._random.random() < 0.5 * doubt:
            changed = self._replace(values)
        else:
            victims = self._worst_first(values, (state.room @ prices)[state.host_type])
            slack = np.maximum(slack - reserve * (supply - slack), 0)
            # Closing a well priced host, because it alone fits the slack, spoils the mix: try that only later.
            changed = [] if self._random.random() < 0.3 * doubt else self._exchange(values, victims, slack)
            changed = changed or self._close(victims, slack, batch)
        if not changed:
            return None
        hosts = in_use.copy()
        hosts[changed] ^= True
        closed = np.append(in_use & ~hosts, False)
        return Proposal(hosts, np.flatnonzero(closed[state.where]).astype(np.int32))

    def _lacking(self, items: np.typing.NDArray[np.intp]) -> Ints:
        state, lacking = self._state, [_NONE]
        for item in items:
            copies = np.arange(*state.copy_start[item : item + 2], dtype=np.int32)
            lacking.append(copies[state.where[copies] == NOWHERE][: state.minimum[item] - state.placed[item]])
        return np.concatenate(lacking)

    def _slack(self, hosts: Bools) -> Floats:
        state = self._state
        slack: Floats = state.free[hosts].sum(axis=0)
        if state.has_waves and len(slack) * 2 == state.swing.shape[1]:
            slack -= np.hypot(*state.swing[hosts].sum(axis=0).reshape(-1, 2).T)
        return slack

    def _savings(self, in_use: Bools) -> Floats:
        """What closing each host saves after its moves; nothing if it holds a copy that can go nowhere else."""
        state = self._state
        saving = state.host_cost * in_use
        if state.move_cost.any():
            at_home = np.flatnonzero(state.copy_home != NOWHERE)
            saving -= np.bincount(state.where[at_home], state.move_cost[state.copy_item[at_home]], len(saving))
        if len(state.allowed) > 1:
            copies = np.flatnonzero((self._choices[state.copy_item] <= 1) & (state.where != NOWHERE))
            items, hosts = state.copy_item[copies], state.where[copies]
            saving[hosts[self._choices[items] == state.allowed[state.allowed_row[items], hosts]]] = 0
        return saving

    def _worst_first(self, values: _HostValues, use: Floats) -> Ints:
        """By price for their use, and among the like by how little there is to move."""
        state, hosts = self._state, np.flatnonzero(values.saving > 0)
        if not len(hosts):
            return _NONE
        saving, failures = values.saving[hosts], self._host_failures[hosts]
        at_home = np.bincount(state.where[state.copy_home != NOWHERE], minlength=len(use))[hosts]
        effort = (at_home if at_home.any() else state.filled[hosts]) / saving
        appeal = np.log(saving) - np.log(np.maximum(use[hosts], 1e-300)) - 0.1 * failures
        appeal -= EFFORT_WEIGHT * effort / (abs(effort.mean()) + 1e-300)
        appeal += (0.002 + 0.02 * min(failures.sum(), 10)) * self._random.random(len(hosts))
        return hosts[np.argsort(-appeal)].astype(np.int32)

    def _close(self, victims: Ints, slack: Floats, batch: int) -> list[int]:
        state, closed = self._state, []
        for _ in range(batch):
            victims = victims[np.all(state.room <= slack, axis=1)[state.host_type[victims]]]
            if not len(victims):
                break
            closed.append(int(victims[0]))
            slack, victims = slack - state.room[state.host_type[victims[0]]], victims[1:]
        return closed

    def _replace(self, values: _HostValues) -> list[int]:
        """Buy room for the victims' copies anew, since the slack may lie in scraps too small to use."""
        state = self._state
        use = (state.room @ values.prices)[state.host_type] - state.free @ values.prices
        victims = self._worst_first(values, use)
        victims = self._random.permutation(victims[: self._random.integers(1, 2 + len(victims) // 2)])
        return self._exchange(values._replace(batch=1), victims, np.zeros(state.dimensions), counts_scraps=False)

    def _exchange(self, values: _HostValues, victims: Ints, slack: Floats, counts_scraps: bool = True) -> list[int]:
        """The hosts that close or open, up to the victim at which the saving is greatest."""
        state, changed, total = self._state, [], 0.0
        best_total, best_length = 0.0, 0
        # An exact cover of the last gap is cheapest now; the best price for the room may be after the next victim.
        looks_ahead = self._random.random() < 0.7
        values = values._replace(spare=values.spare.copy())
        for closed, victim in enumerate(victims[: values.batch + MOST_EXCHANGED].tolist(), 1):
            changed.append(victim)
            total, slack = total + values.saving[victim], slack - state.room[state.host_type[victim]]
            if not counts_scraps:
                slack += state.free[victim]
            for _ in range(MOST_EXCHANGED):
                if (slack >= 0).all() or (host := self._relief(values, victim, slack, looks_ahead)) == NOWHERE:
                    break
                changed.append(host)
                values.spare[host] = False
                total, slack = total - state.host_cost[host], slack + state.room[state.host_type[host]]
            if (slack < 0).any():
                break
            if total > best_total + 1e-9:
                best_total, best_length = total, len(changed)
            if closed >= values.batch and best_length:
                break
        return changed[:best_length]

    def _relief(self, values: _HostValues, victim: int, slack: Floats, looks_ahead: bool) -> int:
        """The spare host that best makes up for the lacking room, and that the victim's largest copy may use."""
        state = self._state
        copies = [state.head[victim]]
        while state.after[copies[-1]] != NOWHERE:
            copies.append(state.after[copies[-1]])
        item = max(state.copy_item[copies], key=lambda item: state.bulk[item])
        lack = np.maximum(-slack, 0)
        useful = (
            state.room @ (values.prices * (lack > 0)) if looks_ahead else np.minimum(state.room, lack) @ values.prices
        )
        suits = (useful > 0) & ((state.room >= state.size[item]).all(axis=1) | (state.variant_row[item] != NOWHERE))
        hosts = np.flatnonzero(values.spare & suits[state.host_type] & state.allowed[state.allowed_row[item]])
        if not len(hosts):
            return NOWHERE
        price = (state.host_cost[hosts] + 1e-12) / useful[state.host_type[hosts]]
        return int(hosts[np.argmin(price * (1 + 0.05 * self._host_failures[hosts]))])
