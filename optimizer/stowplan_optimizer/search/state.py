"""The mutable data of one thread of the local search."""

import numpy as np

from stowplan_optimizer.instance import NOWHERE
from stowplan_optimizer.search.model import SearchModel
from stowplan_optimizer.search.record import Bools, Floats, FloatTable, Ints, IntTable


class SearchState(SearchModel):
    """One thread's working placement, with its loads, counts, undo journal, best placement and scratch arrays.

    It also has every field of `SearchModel`, so that a kernel needs only this one argument, `s`.
    """

    random_state: int  # of the random numbers
    work: int  # done so far, in rough nanoseconds, but counted, so that runs repeat

    where: Ints  # [C] the placement
    objective: float
    rounding: float  # what `objective` has lost: penalties may dwarf costs
    moves: int
    missing: int  # copies that services lack for their minimum
    broken: int  # by how much spreads and affinities are broken. Call `faults` to bring it up to date

    # Each host's copies form a linked list, in the order of their first periods.
    head: Ints
    after: Ints
    before: Ints
    held: Ints  # [H]
    free: FloatTable  # [H, D] as if all its copies coexisted, and without waves
    swing: FloatTable  # [H, 2 R] the sum of the waves
    filled: Floats  # [H] bulk
    fire_ups: Ints

    # A host is active (searched, and perhaps in use), spare (empty; one of each run is tried), or out of reach.
    active: Ints
    active_count: int
    active_at: Ints
    spare: Ints  # each run's stack starts at its `run_start`
    spare_count: Ints
    spare_at: Ints
    prepaid: Bools  # [H] its cost does not deter a copy

    placed: Ints  # [I]
    service_placed: Ints
    service_short: Ints
    waiting: Ints  # the copies that are nowhere
    waiting_count: int
    waiting_at: Ints

    home_now: Ints
    copy_home: Ints
    stays: Ints  # [I]
    move_bill: Floats  # [I]

    tally: IntTable  # for each rule and domain: subjects, counted copies, and counted copies that are no subjects
    rule_total: Ints  # counted copies
    rule_least: Ints
    rule_broken: Ints
    stale: Ints  # rules whose two figures above are out of date
    stale_count: int
    is_stale: Bools

    # The journal: where copies were at the last `commit`.
    touched: Ints
    touched_count: int
    origin: Ints
    is_touched: Bools

    # The best placement so far, and the copies that have moved since.
    best: Ints
    best_faults: int
    best_objective: float
    best_rounding: float
    best_moves: int
    records: int  # how often it was beaten
    drifted: Ints
    drifted_count: int
    has_drifted: Bools

    # How a copy picks its host.
    tie_break: float  # a weight that is smaller than any cost
    roomy: bool  # by the dot product with the free room, rather than the fullest host
    patience: int  # how many hosts with room are compared
    horizon: int  # how many active hosts are looked at before a spare one will do
    blink: float  # the chance of overlooking one
    cost_sharing: float  # 0: a new host counts with its whole cost; 1: with the share that the copy takes
    lenient: bool  # spreads and affinities may be broken
    marginal_gain: float  # what the host last picked adds to the objective
    refusal: int  # the part in a limit that last kept a copy out
    refusing: int  # the dimension that last had no room

    # For `ruin_and_recreate`.
    temperature: float
    shaping: float  # reward for uneven fill, which leads towards empty hosts
    unevenness: float
    move_aversion: float
    queue: Ints
    queue_count: int
    rank: Floats  # [C]

    # For `repair`.
    weight: FloatTable  # [H, D] of overload
    violation: Floats  # [H] weighted overload
    overloaded: Ints
    overloaded_count: int
    overloaded_at: Ints
    move_penalty: float  # what one move costs, in units of violation
    growth: float
    decay: float
    most_boost: float
    weight_rises: int
    reach: int  # work after which a scan gives up
    breadth: int  # how many of a host's copies a scan tries
    times_blocked: Floats  # [I] how often a copy found every host barred by limits
    gain: float  # the best trade of a scan: copy `going` goes to `partner`, and `coming` comes from there
    boost: float  # by how much the weights must rise for it to pay
    going: int
    coming: int
    partner: int

    # Scratch space.
    present: Ints  # [I] zeros between uses
    load: Floats  # [D]
    load_swing: Floats
    ours: Ints
    our_relief: Floats
    theirs: Ints
    their_rows: Ints
    their_penalties: Floats
    their_sizes: Floats
    sources: Ints
    targets: Ints
    copies_seen: Ints  # [I] zeros between uses
    device_free: FloatTable
    units: IntTable


def empty_state(model: SearchModel, seed: int) -> SearchState:
    """A state with nothing placed, and every host spare."""
    state = SearchState()
    state.share(model)
    state.random_state = (seed * 0x9E3779B97F4A7C15 + 1) % 2**63 or 1
    hosts, copies, items = len(model.host_type), len(model.copy_item), len(model.minimum)
    for length, kind, names in (
        (hosts, np.int32, "held fire_ups active overloaded"),
        (hosts, np.float64, "filled violation"),
        (hosts, np.bool_, "prepaid"),
        (copies, np.int32, "touched origin drifted sources targets"),
        (2 * copies, np.int32, "queue ours theirs their_rows"),
        (2 * copies, np.float64, "rank our_relief their_penalties their_sizes"),
        (copies, np.bool_, "is_touched has_drifted"),
        (items, np.int32, "placed stays present"),
        (items, np.float64, "move_bill times_blocked"),
        (len(model.penalty), np.int32, "service_placed"),
        (len(model.home_host), np.int32, "home_now"),
        (len(model.rule_kind), np.int32, "rule_total rule_least rule_broken stale"),
        (len(model.rule_kind), np.bool_, "is_stale"),
        (model.dimensions, np.float64, "load"),
        (model.wave.shape[1], np.float64, "load_swing"),
    ):
        for name in names.split():
            setattr(state, name, np.zeros(length, kind))
    for length, names in ((hosts, "head active_at overloaded_at"), (copies, "where best after before copy_home")):
        for name in names.split():
            setattr(state, name, np.full(length, NOWHERE, np.int32))
    for length, names in ((hosts, "spare spare_at"), (copies, "waiting waiting_at")):
        for name in names.split():
            setattr(state, name, np.arange(length, dtype=np.int32))
    state.waiting_count, state.horizon = copies, hosts
    state.spare_count = np.diff(model.run_start)
    state.free = model.room[model.host_type]
    state.weight = np.zeros(state.free.shape)
    state.swing = np.zeros((hosts, model.wave.shape[1]))
    state.tally = np.zeros((model.tally_start[-1], 3), np.int32)
    state.service_short = np.bincount(model.item_service, model.minimum, len(model.penalty)).astype(np.int32)
    state.missing = state.best_faults = int(state.service_short[~model.optional].sum())
    state.objective = state.best_objective = -float(model.penalty.sum())
    if model.has_devices:
        state.copies_seen = np.zeros(items, np.int32)
        state.device_free = np.zeros((np.diff(model.device_start).max(initial=0), model.share_need.shape[1]))
        state.units = np.zeros((model.item_units[model.copy_item].sum() + model.item_units.max(), 3), np.int32)
    return state
