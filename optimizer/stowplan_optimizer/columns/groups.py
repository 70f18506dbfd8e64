"""Shrinks an instance for column generation: equal items become one *kind*, and equal hosts one *class*."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Floats, Ints, Lists, RuleKind
from stowplan_optimizer.instance.grouping import distinct, totals
from stowplan_optimizer.relaxation.choices import Choices, HostClasses
from stowplan_optimizer.relaxation.facts import Ceiling, Facts

NO_LIMIT = 2**30


@dataclass(frozen=True)
class Groups:
    """All that decides what one host can hold, by kind and class. Rules that span several hosts are relaxed.

    Shapes: G kinds, K classes, D dimensions that can be binding, and N limits.
    """

    facts: Facts
    choices: Choices
    kind: Ints  # [I]
    item: Ints  # [G] one item of each kind
    count: Ints  # [G]
    host_class: Ints  # [H]
    room: Floats  # [K, D]
    size: Floats  # [V, D]
    size_row: Ints  # [K, G]
    wave: Floats  # [G, D, 2], or [G, 0, 2] without waves
    most: Ints  # [K, G] copies on one host
    loss: Floats  # [K, G] of value, against the best host
    stay: Ints  # [K, G] copies that save their move cost
    move_cost: Floats  # [G]
    limits: Lists  # [G] 4 * limit, plus 1 for a subject and 2 for a counted copy
    ceiling: Ints  # [K, N]
    timed: bool  # lifetimes count

    @property
    def kinds(self) -> int:
        return len(self.item)

    @property
    def classes(self) -> int:
        return len(self.room)

    @property
    def relaxes_nothing(self) -> bool:
        """Whether any patterns that cover the copies make a valid placement."""
        instance, rules = self.facts.instance, self.facts.instance.rules
        spans_hosts = instance.max_moves is not None or rules.scope.any() or (rules.kind != RuleKind.LIMIT).any()
        is_sampled = instance.has_lifetimes or (instance.has_waves and instance.has_curves)
        # Pricers widen the room by their own rounding error, which on a huge host is a whole unit.
        return not (spans_hosts or is_sampled or self.room.max() > 1e11)


def group(facts: Facts, most_kinds: int, most_pairs: int, period: int | None = None) -> Groups | None:
    """None if there would be more kinds, or kinds times classes. Given a period, only its items take any room."""
    instance = facts.instance
    timed = instance.has_lifetimes and period is None
    alive = np.ones(facts.items, np.bool_) if period is None else facts.alive(period)
    rooted = (instance.move_cost > 0) & (facts.residents > 0)
    rooted[facts.resident_item[facts.resident_may_stay & ~facts.resident_is_allowed]] = True
    # Items may share a kind only if it does not matter whose copy a host gets.
    alone = (rooted & (facts.required < instance.count)) | (instance.variant_row != NOWHERE)
    traits = [
        np.where(alone, np.arange(facts.items), NOWHERE),
        instance.allowed_row,
        rooted * (1 + instance.may_stay),
        rooted * instance.move_cost,
        instance.size[: facts.items] * alive[:, None],
        instance.wave * alive[:, None, None],
        np.column_stack([instance.first_period, instance.end_period]) * timed,
    ]
    item, kind = distinct(*traits)
    if len(item) > most_kinds:
        return None
    ceilings = [] if timed else [_among(ceiling, alive) for ceiling in facts.ceilings()]
    item, kind = distinct(kind, _roles(ceilings, facts.items))
    if len(item) > most_kinds:
        return None
    room, size, wave = _dimensions(facts, alive)
    settled, homes = _homes(facts, kind, len(item), rooted)
    scopes = np.array([ceiling.scope for ceiling in ceilings], np.intp)
    host, host_class = distinct(
        distinct(room)[1][instance.host_type],
        facts.host_cost,
        settled,
        instance.allowed[np.unique(instance.allowed_row)].T,
        instance.variant.T,
        instance.rules.enforced[np.unique(scopes)].T,
    )
    if len(host) * len(item) > most_pairs:
        return None

    count = totals(kind, instance.count, len(item)).astype(np.int32)
    size_row = np.tile(item, (len(host), 1))
    varies = instance.variant_row[item] != NOWHERE
    size_row[:, varies] = instance.variant[instance.variant_row[item[varies]]][:, host].T
    home, room = homes[settled[host]], room[instance.host_type[host]]
    most = np.where(instance.allowed[instance.allowed_row[item]][:, host].T, count, home * instance.may_stay[item])
    amounts = np.array([ceiling.most for ceiling in ceilings], np.int32)
    ceiling = np.where(instance.rules.enforced[scopes][:, host].T, amounts, NO_LIMIT).astype(np.int32)
    limits = _limits(ceilings, kind, ceiling, most)
    for number, rows in enumerate(size_row):
        most[number] = np.minimum(most[number], _fitting(size[rows], wave[item], room[number]))
    hosts = np.bincount(host_class).astype(np.float64)
    host_classes = HostClasses(facts.host_cost[host], np.zeros(len(host)), np.zeros(len(host)), hosts)
    move_cost = (instance.move_cost * rooted)[item]
    return Groups(
        facts=facts,
        choices=Choices(facts, kind, instance.move_cost, host_classes),
        kind=kind,
        item=item,
        count=count,
        host_class=host_class,
        room=room,
        size=size,
        size_row=size_row,
        wave=wave[item],
        most=most.astype(np.int32),
        loss=facts.best_value[item] - instance.value[size_row],
        stay=(np.minimum(home, most) * (move_cost > 0)).astype(np.int32),
        move_cost=move_cost,
        limits=limits,
        ceiling=ceiling,
        timed=timed,
    )


def _among(ceiling: Ceiling, alive: Bools) -> Ceiling:
    subjects, counted = (items[alive[items]] for items in ceiling[:2])
    return ceiling._replace(subjects=subjects, counted=counted)


def _roles(ceilings: list[Ceiling], items: int) -> Ints:
    """A number that two items share only if they play the same part in every limit."""
    parts = defaultdict(list)
    for number, ceiling in enumerate(ceilings):
        for role, members in enumerate(ceiling[:2]):
            for item in members.tolist():
                parts[item].append(2 * number + role)
    numbers: dict[tuple[int, ...], int] = {}
    roles = np.full(items, NOWHERE, np.int32)
    roles[list(parts)] = [numbers.setdefault(tuple(own), len(numbers)) for own in parts.values()]
    return roles


def _limits(ceilings: list[Ceiling], kind: Ints, amounts: Ints, most: Ints) -> Lists:
    """The limits of each kind. What a limit says of one kind alone goes into `most`."""
    lists: list[list[int]] = [[] for _ in range(most.shape[1])]
    for number, ceiling in enumerate(ceilings):
        subjects, counted = (set(kind[items].tolist()) for items in ceiling[:2])
        for own in subjects & counted:
            most[:, own] = np.minimum(most[:, own], amounts[:, number])
        if len(subjects | counted) > 1:
            for member in subjects | counted:
                lists[member].append(4 * number + (member in subjects) + 2 * (member in counted))
    return Lists.of(lists)


def _homes(facts: Facts, kind: Ints, kinds: int, rooted: Bools) -> tuple[Ints, Ints]:
    """A row for each host, and in that row the copies of each kind for which it matters that they run there."""
    matters = rooted[facts.resident_item]
    hosts, position = np.unique(facts.resident_host[matters], return_inverse=True)
    homes = np.zeros((len(hosts) + 1, kinds), np.int32)
    np.add.at(homes, (position + 1, kind[facts.resident_item[matters]]), 1)
    first, row = distinct(homes)
    rows = np.full(facts.hosts, row[0], np.int32)
    rows[hosts] = row[1:]
    return rows, homes[first]


def _dimensions(facts: Facts, alive: Bools) -> tuple[Floats, Floats, Floats]:
    """Rooms [T, D], sizes [V, D] and waves [I, D, 2]. A wave on a curve is relaxed to three moments of each slot."""
    instance = facts.instance
    owner = np.arange(len(instance.size))
    for item in np.flatnonzero(instance.variant_row != NOWHERE):
        owner[instance.variant[instance.variant_row[item]]] = item
    owner[owner >= facts.items] = 0  # sizes that no host uses
    sizes, waves = instance.size * alive[owner, None], instance.wave * alive[:, None, None]
    slots = np.diff(instance.resource_start)
    resource = instance.dimension_resource
    sampled = (np.abs(waves).sum(axis=(0, 2))[resource] > 0) & (slots[resource] > 1)
    dimension = np.concatenate([np.flatnonzero(~sampled), np.repeat(np.flatnonzero(sampled), 3)])
    exact, resource = np.count_nonzero(~sampled), resource[dimension]
    room, size, wave = facts.room[:, dimension], sizes[:, dimension], waves[:, resource]
    slot = (dimension - instance.resource_start[resource])[exact:] + np.resize([0, 0.5, 1], len(dimension) - exact)
    angle = 2 * np.pi * slot / slots[resource[exact:]]
    swing = wave[:, exact:, 0] * np.sin(angle) + wave[:, exact:, 1] * np.cos(angle)
    size[:, exact:] = np.maximum(size[:, exact:] + swing[owner], 0)
    wave[:, exact:] = 0
    # Twice the mean covers any wave.
    binds = (size * instance.count[owner, None]).sum(axis=0) * (1 + wave.any(axis=(0, 2))) > room.min(axis=0)
    room, size, wave = room[:, binds], size[:, binds], wave[:, binds]
    if not binds.any():
        return np.ones((len(room), 1)), np.zeros((len(size), 1)), wave
    return room * (1 + 1e-14), size, wave if wave.any() else wave[:, :0]


def _fitting(size: Floats, wave: Floats, room: Floats) -> Floats:
    """How many copies of each kind fit on an empty host."""
    peak = size + np.hypot(wave[..., 0], wave[..., 1]) if wave.size else size
    copies = np.divide(room, np.maximum(peak, room / NO_LIMIT), out=np.full(peak.shape, 1.0 * NO_LIMIT), where=peak > 0)
    return np.asarray(np.floor(copies.min(axis=1) * (1 + 1e-14)), np.float64)
