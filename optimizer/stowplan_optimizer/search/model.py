"""The read-only data of the local search. Shapes are written in the letters that `instance` explains."""

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Instance, Lists, RuleKind
from stowplan_optimizer.instance.arrays import offsets, owners
from stowplan_optimizer.search.record import Bools, BoolTable, Floats, FloatTable, Ints, IntTable, KernelRecord

SUBJECT = 1
COUNTED = 2


class SearchModel(KernelRecord):
    """An instance's arrays, with what the kernels need precomputed. It never changes, so all threads share it.

    Arrays by item and by size end in an extra row of zeros, so that `NOWHERE` (-1) is a valid index.
    """

    dimensions: int
    host_type: Ints
    room: FloatTable  # [T, D]
    host_cost: Floats  # [H] with its first fire-up, unless those are counted over time
    scale: Floats  # [D] what a unit of overload weighs at first
    alignment_weight: Floats  # [D] weights of the dot product between a size and free room
    price: Floats  # [D] higher for scarcer resources
    volume: Floats  # [H] a capacity as one number, weighted by `price`
    run_start: Ints  # runs of adjacent hosts that nothing tells apart
    host_run: Ints

    service_start: Ints
    optional: Bools
    penalty: Floats
    item_service: Ints
    minimum: Ints
    copy_start: Ints
    copy_item: Ints
    size: FloatTable  # [V + 1, D]
    bulk: Floats  # [V + 1] a size as one number: the sum of its dimensions, weighted by `price`
    value: Floats
    variant_row: Ints
    variant: IntTable
    allowed_row: Ints
    allowed: BoolTable
    may_stay: Bools

    has_waves: bool
    wave: FloatTable  # [I + 1, 2 R] sine and cosine parts
    dimension_resource: Ints
    slot_edges: FloatTable  # [D, 4] sine and cosine at a slot's two ends; zeros if it is the whole period

    timed: bool  # some items never coexist
    fire_up_cost: float  # 0 unless timed
    first_period: Ints
    end_period: Ints

    # A home of an item is a host on which it has copies now.
    home_start: Ints  # [I + 1]
    home_host: Ints  # sorted within each item
    home_copies: Ints
    running: Ints  # [I] copies that have a home
    move_cost: Floats
    max_moves: int
    distance_weight: Floats
    distance_label: IntTable

    rule_kind: Ints
    rule_amount: Ints
    rule_scope: Ints
    least_is_zero: Bools
    subject_start: Ints
    subject_items: Ints
    counted_start: Ints
    counted_items: Ints
    domain: IntTable
    domain_count: Ints
    enforced: BoolTable
    # An item's part in a rule is `4 * rule + its roles`. Limits over single hosts are checked by looking at the host.
    local_start: Ints
    local_parts: Ints
    # The other rules keep a tally for each domain.
    tallied_start: Ints
    tallied_parts: Ints
    tally_start: Ints  # [N + 1]

    has_devices: bool  # if not, the arrays below are not set
    device_start: Ints  # [T + 1]
    device_model: Ints  # for each device, the first of its model's rows in `share_need`
    device_room: FloatTable  # for each device
    share_start: Ints  # [I + 1]
    item_shares: Ints
    item_units: Ints  # [I] how many devices a copy takes
    share_count: Ints
    share_need: FloatTable
    pin_start: Ints  # for each home, where `pins` has the devices of its copies, or NOWHERE
    pins: Ints


def build_model(instance: Instance) -> SearchModel:
    model = SearchModel()
    _add_items(model, instance)
    _add_time(model, instance)
    _add_prices(model, instance)
    _add_homes(model, instance)
    _add_rules(model, instance)
    _add_runs(model, instance)
    _add_devices(model, instance)
    return model


def _padded(rows: FloatTable, width: int) -> FloatTable:
    table = np.zeros((len(rows) + 1, width))
    table[:-1, : rows.shape[1]] = rows
    return table


def _add_items(model: SearchModel, instance: Instance) -> None:
    unchanged = (
        "host_type service_start optional penalty item_service minimum copy_start copy_item value variant allowed_row "
        "allowed may_stay first_period end_period move_cost distance_weight distance_label"
    )
    for name in unchanged.split():
        setattr(model, name, getattr(instance, name))
    model.dimensions = max(instance.size.shape[1], 1)
    model.size = _padded(instance.size, model.dimensions)
    model.room = _padded(instance.room, model.dimensions)[:-1]
    model.variant_row = np.append(instance.variant_row, NOWHERE)


def _add_time(model: SearchModel, instance: Instance) -> None:
    model.timed = instance.is_timed
    model.fire_up_cost = instance.fire_up_cost * model.timed
    model.host_cost = instance.cost[instance.host_type] + (instance.fire_up_cost - model.fire_up_cost)
    model.has_waves = instance.has_waves
    width = 2 * len(instance.resources) * instance.has_waves
    model.wave = _padded(instance.wave.reshape(len(instance.keys), 2 * len(instance.resources))[:, :width], width)
    resource = model.dimension_resource = instance.dimension_resource
    slots = np.diff(instance.resource_start)[resource]
    begin = (np.arange(len(resource)) - instance.resource_start[resource]) * 2 * np.pi / slots
    end = begin + 2 * np.pi / slots
    model.slot_edges = np.stack([np.sin(begin), np.cos(begin), np.sin(end), np.cos(end)], 1) * (slots > 1)[:, None]


def _add_prices(model: SearchModel, instance: Instance) -> None:
    hosts = np.diff(instance.type_start)
    typical = hosts @ model.room / np.maximum(hosts @ (model.room > 0), 1)
    unit = np.divide(1, typical, out=np.zeros_like(typical), where=typical > 0)
    slots = np.diff(instance.resource_start)[model.dimension_resource] if instance.resources else np.ones(1)
    supply = hosts @ model.room
    use = np.divide(instance.count @ model.size[: len(instance.count)], supply, where=supply > 0, out=supply * 0)
    scarcity = ((use / max(use.max(), 1e-300)) ** 2 + 1e-3) / slots
    scarcity /= scarcity.sum()
    model.scale = np.where(unit > 0, unit, 1) / np.sqrt(slots)
    model.price = scarcity * unit
    model.alignment_weight = model.price * unit
    model.bulk = model.size @ model.price
    model.volume = np.maximum(model.room @ model.price, 1e-12)[instance.host_type]


def _add_homes(model: SearchModel, instance: Instance) -> None:
    running = instance.home != NOWHERE
    hosts, items = len(instance.host_type) + 1, len(instance.count)
    pairs = instance.copy_item[running].astype(np.int64) * hosts + instance.home[running]
    homes, copies = np.unique(pairs, return_counts=True)
    model.home_start = np.searchsorted(homes // hosts, np.arange(items + 1)).astype(np.int32)
    model.home_host = (homes % hosts).astype(np.int32)
    model.home_copies = copies.astype(np.int32)
    model.running = np.bincount(instance.copy_item[running], minlength=items).astype(np.int32)
    model.max_moves = len(running) if instance.max_moves is None else instance.max_moves


def _add_rules(model: SearchModel, instance: Instance) -> None:
    rules = instance.rules
    model.rule_kind, model.rule_amount, model.rule_scope = rules.kind, rules.amount, rules.scope
    model.least_is_zero, model.enforced = rules.least_is_zero, rules.enforced
    model.domain, model.domain_count = rules.domain, rules.domain_count
    model.subject_start, model.subject_items = rules.subjects
    model.counted_start, model.counted_items = rules.counted
    local = (rules.kind == RuleKind.LIMIT) & rules.per_host[rules.scope]
    model.tally_start = offsets(np.where(local, 0, rules.domain_count[rules.scope]))

    def pairs(side: Lists) -> np.typing.NDArray[np.int64]:
        return side.values.astype(np.int64) * len(local) + owners(side.start)

    both, position = np.unique(np.concatenate([pairs(rules.subjects), pairs(rules.counted)]), return_inverse=True)
    item, rule = np.divmod(both, max(len(local), 1))
    parts = (4 * rule).astype(np.int32)
    parts[position[: len(rules.subjects.values)]] += SUBJECT
    parts[position[len(rules.subjects.values) :]] += COUNTED
    every_item = np.arange(len(instance.count) + 1)
    model.local_start = np.searchsorted(item[local[rule]], every_item).astype(np.int32)
    model.local_parts = parts[local[rule]]
    model.tallied_start = np.searchsorted(item[~local[rule]], every_item).astype(np.int32)
    model.tallied_parts = parts[~local[rule]]


def _add_runs(model: SearchModel, instance: Instance) -> None:
    first = np.zeros(len(instance.host_type) + 1, np.bool_)
    first[instance.type_start] = first[model.home_host] = first[model.home_host + 1] = True
    if not first.all():
        for table in (instance.allowed, instance.variant, instance.rules.enforced, instance.rules.domain == NOWHERE):
            first[1:-1] |= (table[:, 1:] != table[:, :-1]).any(axis=0)
    model.run_start = np.flatnonzero(first).astype(np.int32)
    model.host_run = owners(model.run_start)


def _add_devices(model: SearchModel, instance: Instance) -> None:
    if (table := instance.devices) is None:
        return
    model.has_devices = True
    model.device_start, model.device_room = table.models.start, table.room[table.models.values]
    model.device_model = table.models.values * len(table.count)
    model.share_start, model.item_shares = table.shares
    model.item_units = table.by_item(np.ones(len(table.count))).astype(np.int32)
    model.share_count, model.share_need = table.count, table.flat_need
    homes = zip(owners(model.home_start).tolist(), model.home_host.tolist(), strict=True)
    pins = Lists.of([[device for numbers in table.pins.get(home, ()) for device in numbers] for home in homes])
    model.pin_start, model.pins = np.where(np.diff(pins.start) > 0, pins.start[:-1], NOWHERE), pins.values
