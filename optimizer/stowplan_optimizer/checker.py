"""Checks a solution against its problem. It defines what the model means, and shares no code with the solvers."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

from stowplan_optimizer.device_checker import device_faults
from stowplan_optimizer.errors import InvalidSolutionError
from stowplan_optimizer.problem import Affinity, Host, Item, Limit, Problem, Rule, Spread, Wave, find_host
from stowplan_optimizer.solution import Assignment, Solution


def check(problem: Problem, solution: Solution) -> None:
    """Raise `InvalidSolutionError` unless the solution keeps every rule and states its objective truly."""
    objective = evaluate(problem, solution.assignment)
    if fault := next(device_faults(problem, solution), None):
        raise InvalidSolutionError(fault)
    if not math.isclose(objective, solution.objective, rel_tol=1e-9, abs_tol=1e-6):
        raise InvalidSolutionError(f"the objective is {objective}, not {solution.objective}")
    if not solution.bound >= solution.objective:
        raise InvalidSolutionError(f"the bound {solution.bound} is below the objective {solution.objective}")


def evaluate(problem: Problem, assignment: Assignment) -> float:
    """The objective of an assignment that is valid, devices apart. Raises `InvalidSolutionError` for any other."""
    checker = _Checker(problem, assignment)
    fault = next(checker.faults(), None)
    if fault:
        raise InvalidSolutionError(fault)
    return checker.objective()


@dataclass(slots=True)
class _Copies:
    """The copies of one item on one host, with their size and value there. Hosts with equal copies share an object."""

    key: str
    number: int
    size: dict[str, float | list[float]]
    value: float
    wave: dict[str, Wave]
    start: float
    end: float


class _Checker:
    """One assignment, indexed by host and by item. It lists the broken constraints and computes the objective."""

    def __init__(self, problem: Problem, assignment: Assignment) -> None:
        self.problem = problem
        self.assignment = assignment
        self.entries = {host.name: host for host in problem.hosts}
        self.pools = {name: set(hosts) for name, hosts in problem.pools.items()}
        self.domain_counts: dict[object, float] = {}  # Many spreads are over the same hosts.
        self.on_host: dict[str, list[_Copies]] = defaultdict(list)
        self.of_item: dict[str, dict[str, _Copies]] = {}  # by host
        self.placed_items: dict[str, list[str]] = defaultdict(list)  # by a service's name, or an item's own key
        self.items = list(problem.items())
        for key, service, item in self.items:
            self.of_item[key] = self._copies_by_host(key, item)
            for host, copies in self.of_item[key].items():
                self.on_host[host].append(copies)
            if self.of_item[key]:
                self.placed_items[key].append(key)
                self.placed_items[service.name].append(key)

    def _copies_by_host(self, key: str, item: Item) -> dict[str, _Copies]:
        def copies(number: int, host: str) -> _Copies:
            return _Copies(key, number, *self._size_and_value(item, host), item.wave, *item.lifetime)

        numbers = Counter(self.assignment.get(key, ()))
        if item.per_host:
            return {host: copies(number, host) for host, number in numbers.items()}
        anywhere = {number: copies(number, "") for number in set(numbers.values())}
        return {host: anywhere[number] for host, number in numbers.items()}

    @cached_property
    def slots(self) -> dict[str, int]:
        return self.problem.slots()

    def faults(self) -> Iterator[str]:
        yield from self._name_faults()
        yield from self._count_faults()
        yield from self._eligibility_faults()
        for host, held in self.on_host.items():
            for together in _coexisting(held):
                yield from self._capacity_faults(host, together)
        for rule in self.problem.rules():
            if isinstance(rule, Limit):
                yield from self._limit_faults(rule)
            elif isinstance(rule, Spread):
                yield from self._spread_faults(rule)
            elif isinstance(rule, Affinity):
                yield from self._affinity_faults(rule)
        if self.problem.max_moves is not None:
            moves = sum(min(map(len, self._movers(key, item))) for key, _, item in self.items)
            if moves > self.problem.max_moves:
                yield f"{moves} copies move, but maxMoves is {self.problem.max_moves}"

    def objective(self) -> float:
        terms = [-service.penalty for service in self.problem.services if not self.placed_items[service.name]]
        for host, held in self.on_host.items():
            terms += [copies.value * copies.number for copies in held]
            terms.append(-self._entry(host).cost)
        if self.problem.fire_up_cost:
            terms += [-self.problem.fire_up_cost * _fire_ups(held) for held in self.on_host.values()]
        terms += [-item.move_cost * self._distance_moved(key, item) for key, _, item in self.items if item.move_cost]
        return math.fsum(terms) + 0.0  # never -0.0

    def _entry(self, host: str) -> Host:
        return self.entries[host.partition("#")[0]]

    def _is_among(self, host: str, names: Iterable[str]) -> bool:
        own = {host, host.partition("#")[0]}
        return any(name in own or bool(own & self.pools.get(name, set())) for name in names)

    def _size_and_value(self, item: Item, host: str) -> tuple[dict[str, float | list[float]], float]:
        for name, special in reversed(item.per_host.items()) if item.per_host else ():
            if self._is_among(host, [name]):
                return item.size | special.size, item.value if special.value is None else special.value
        return item.size, item.value

    def _name_faults(self) -> Iterator[str]:
        for key in self.assignment.keys() - {key for key, _, _ in self.items}:
            yield f"there is no item {key!r}"
        for host in self.on_host:
            if not find_host(self.entries, host):
                yield f"there is no host {host!r}"

    def _count_faults(self) -> Iterator[str]:
        for key, service, item in self.items:
            placed = len(self.assignment.get(key, ()))
            left_out = service.optional and not self.placed_items[service.name]
            if not left_out and not item.minimum <= placed <= item.count:
                wanted = item.count if item.minimum == item.count else f"{item.minimum} to {item.count}"
                yield f"{key} has {placed} copies placed, not {wanted}"

    def _eligibility_faults(self) -> Iterator[str]:
        for key, _, item in self.items:
            if item.hosts is None:
                continue
            staying = Counter(item.current if item.may_stay else ())
            for host, copies in self.of_item[key].items():
                if copies.number > staying[host] and not self._is_among(host, item.hosts):
                    yield f"{key} may not run on {host}"

    def _capacity_faults(self, host: str, together: list[_Copies]) -> Iterator[str]:
        level: dict[str, float] = defaultdict(float)
        curves: dict[str, list[float]] = {}
        waves: dict[str, complex] = defaultdict(complex)
        for copies in together:
            for resource, demand in copies.size.items():
                if isinstance(demand, list):
                    repeat = self.slots[resource] // len(demand)
                    curve = curves.get(resource) or [0.0] * self.slots[resource]
                    curves[resource] = [load + demand[k // repeat] * copies.number for k, load in enumerate(curve)]
                else:
                    level[resource] += demand * copies.number
            for resource, wave in copies.wave.items():
                waves[resource] += cmath.rect(wave.amplitude * copies.number, wave.phase)
        for resource in {**curves, **waves}:
            level[resource] += _peak(curves.get(resource, [0.0]), waves[resource])
        capacities = self._entry(host).capacity
        for resource, peak in level.items():
            capacity = capacities.get(resource, 0)
            # Rounding is forgiven, but never a whole unit: whole numbers are compared exactly.
            if peak - capacity > min(capacity * 1e-9, 0.25):
                yield f"{host} holds {peak:.15g} of {resource}, but has only {capacity:.15g}"

    def _items_of(self, members: list[str]) -> list[str]:
        return list(dict.fromkeys(key for member in members for key in self.placed_items[member]))

    def _by_domain(self, members: list[str], rule: Rule) -> dict[str, list[_Copies]]:
        counted_hosts = rule.hosts if isinstance(rule, Spread) else None
        domains = defaultdict(list)
        for key in self._items_of(members):
            for host, copies in self.of_item[key].items():
                domain = host if rule.over is None else self._entry(host).labels.get(rule.over)
                if domain is not None and (counted_hosts is None or self._is_among(host, counted_hosts)):
                    domains[domain].append(copies)
        return domains

    def _limit_faults(self, rule: Limit) -> Iterator[str]:
        if rule.over is None:  # Times, triggers and exemptions only excuse a host, so a plain count mostly settles it.
            on_hosts = Counter(chain.from_iterable(self.assignment[key] for key in self._items_of(rule.of)))
            if max(on_hosts.values(), default=0) <= rule.most:
                return
        counted = self._by_domain(rule.of, rule)
        triggers = counted if rule.beside is None else self._by_domain(rule.beside, rule)
        for domain, beside in triggers.items():
            if domain in rule.exempt or _total(counted.get(domain, ())) <= rule.most:
                continue
            for moment in {copies.start for copies in (*beside, *counted[domain])}:
                held = _total(_alive(counted[domain], moment))
                if held > rule.most and _alive(beside, moment):
                    condition = f" beside {', '.join(rule.beside)}" if rule.beside else ""
                    yield f"{domain} holds {held} of {', '.join(rule.of)}, but the limit{condition} is {rule.most}"

    def _spread_faults(self, rule: Spread) -> Iterator[str]:
        counts = {domain: _total(held) for domain, held in self._by_domain(rule.of, rule).items()}
        if (scope := (rule.over, None if rule.hosts is None else tuple(rule.hosts))) not in self.domain_counts:
            self.domain_counts[scope] = self._number_of_domains(rule)
        domains = self.domain_counts[scope]
        least = min(counts.values()) if len(counts) == domains >= rule.min_domains else 0
        for domain in self._by_domain(rule.of if rule.applies_to is None else rule.applies_to, rule):
            skew = counts.get(domain, 0) - least
            if skew > rule.max_skew and domain not in rule.exempt:
                yield f"{domain} has a skew of {skew} in {', '.join(rule.of)}, but maxSkew is {rule.max_skew}"

    def _number_of_domains(self, rule: Spread) -> float:
        names = set(self.entries)
        if rule.hosts is not None:
            names = {host for name in rule.hosts for host in self.pools.get(name, (name,))}
        names = {name for name in names if self._entry(name).count != 0}
        if rule.over is not None:
            return len({self._entry(name).labels.get(rule.over) for name in names} - {None})
        entries = [self.entries[name] for name in names if name in self.entries]
        singles = sum(self._entry(name).name not in names for name in names)
        return singles + sum(math.inf if entry.count == "unlimited" else entry.count for entry in entries)

    def _affinity_faults(self, rule: Affinity) -> Iterator[str]:
        partners = self._by_domain(rule.beside, rule)
        for domain, held in self._by_domain(rule.of, rule).items():
            own = {copies.key for copies in held}
            anchored = any(copies.key not in own for copies in partners.get(domain, ()))
            if not (anchored or partners.keys() == {domain} or domain in rule.exempt):
                yield f"{domain} holds {held[0].key} without {', '.join(rule.beside)}"

    def _movers(self, key: str, item: Item) -> tuple[list[str], list[str]]:
        """The hosts that copies left, and those that copies came to. The shorter list counts the moves."""
        if list(item.current) == list(self.assignment.get(key, ())):
            return [], []
        before, after = Counter(item.current), Counter(self.assignment.get(key, ()))
        return list((before - after).elements()), list((after - before).elements())

    def _distance_moved(self, key: str, item: Item) -> float:
        left, reached = self._movers(key, item)
        if not (self.problem.move_distance and left and reached):
            return min(len(left), len(reached))
        from scipy.optimize import linear_sum_assignment

        distances = [[self._distance(source, target) for target in reached] for source in left]
        return math.fsum(distances[row][column] for row, column in zip(*linear_sum_assignment(distances), strict=True))

    def _distance(self, source: str, target: str) -> float:
        one, other = self._entry(source).labels, self._entry(target).labels
        return 1 + sum(
            weight for label, weight in self.problem.move_distance.items() if one.get(label) != other.get(label)
        )


def _total(held: Iterable[_Copies]) -> int:
    return sum(copies.number for copies in held)


def _alive(held: list[_Copies], moment: float) -> list[_Copies]:
    return [copies for copies in held if copies.start <= moment < copies.end]


def _coexisting(held: list[_Copies]) -> Iterator[list[_Copies]]:
    """Load only rises when something starts, so those are the moments to look at."""
    for moment in {copies.start for copies in held}:
        yield _alive(held, moment)


def _fire_ups(held: list[_Copies]) -> int:
    (_, busy_until), *later = sorted((copies.start, copies.end) for copies in held)
    fire_ups = 1
    for start, end in later:
        fire_ups += start > busy_until
        busy_until = max(busy_until, end)
    return fire_ups


def _peak(curve: list[float], wave: complex) -> float:
    """The greatest value of a step curve plus `|wave| * sin(angle + arg wave)` over one period."""
    if not wave:
        return max(curve)
    amplitude, phase = cmath.polar(wave)
    width = math.tau / len(curve)
    crest_slot = int((math.pi / 2 - phase) % math.tau / width) % len(curve)
    edges = [math.sin(phase + k * width) for k in range(len(curve) + 1)]
    return max(load + amplitude * (1 if k == crest_slot else max(edges[k : k + 2])) for k, load in enumerate(curve))
