"""Ranks nodes by how much GPU a pod would leave unusable there, after Fragmentation Gradient Descent (Weng et al.).

A node's *fragment* is the free GPU that the next GPU pod could not use, on average over the kinds that the cluster
has; plus the free GPU for which it lacks the CPU or memory that those pods ask for on average. This is an estimate
on arrays, with each card as one number. The rules have the last word.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stowplan.model.gpu_demand import BESIDE, GpuAsk, allocated_gpus, gpu_resources
from stowplan.model.objects import Pod
from stowplan.rules.stranding import KEEP_ANNOTATION
from stowplan.state.cluster_state import ClusterState
from stowplan.state.node_table import Floats, Mask

Columns = NDArray[np.intp]
_MOST_KINDS, _MOST_CARDS, _MOST_STATES, _MOST_REMEMBERED = 200, 16, 20_000, 500
_DRIFT = 0.2  # The kinds are counted again once this share of the GPU pods has changed.
_TINY = 1e-6
UNSUITABLE = 1e3


class _Kinds(NamedTuple):
    """K kinds of pod, with A distinct asks, on M models of node."""

    size: Floats  # [2, K] CPU and memory
    weight: Floats  # [K, A] the kind's share of the pods, in the column of its ask
    eligible: Mask  # [columns, K]
    reach: Columns  # [columns] equal where the rows of `eligible` are
    part: Floats  # [M, A] of each card; infinite where it cannot run
    cards: Floats  # [M, A] how many
    per_gpu: Floats  # [2] the mean CPU and memory


class Fragmentation:
    """Nodes in the same state are scored once for each kind of pod, until the kinds are counted again."""

    def __init__(self, state: ClusterState) -> None:
        self._state, self._demand = state, state.devices.gpu_demand
        self._changed: set[str] = set()
        self._kinds: _Kinds | None = None
        self._nodes: list[object] = []  # by column: what its model was worked out from
        self._counted_at = 0

    def growth(self, pod: Pod, columns: Columns) -> Floats:
        """By how many GPUs the pod would enlarge the fragment of each of these nodes. 0 where there is no GPU."""
        self._refresh()
        ask = self._state.devices.gpu_ask(pod)
        size = tuple(pod.requests.get(name, 0) for name in BESIDE)
        if len(self._scores) > _MOST_REMEMBERED:
            self._scores.clear()
        known = self._scores.get((ask, size), np.zeros(1))
        if len(known) < len(self._states):
            known = self._scores[ask, size] = np.pad(
                known, (0, 2 * len(self._states) - len(known)), constant_values=np.nan
            )
        states = self._state_of[columns]
        if len(unknown := columns[np.isnan(known[states])]):
            unknown = unknown[np.unique(self._state_of[unknown], return_index=True)[1]]
            known[self._state_of[unknown]] = self._score(ask, np.array(size, np.float64), unknown)
        return known[states]

    def strands(self, pod: Pod, columns: Columns) -> Mask:
        """For a pod that uses no GPU: where it would take the share of free GPUs, as `StrandingRule` says."""
        self._refresh()
        size = np.array([pod.requests.get(name, 0) for name in BESIDE])
        return np.asarray((size > self._spare[columns]).any(axis=1))

    def gpus(self) -> tuple[Floats, Floats]:
        """By column: the node's GPUs, and the idle ones: wholly free, with the CPU and memory for an average pod."""
        self._refresh()
        return self._total, self._idle

    def close(self) -> None:
        """Stop following the table."""
        watchers = self._state.table.watchers
        watchers[:] = [each for each in watchers if each is not self._changed]

    def _refresh(self) -> None:
        table = self._state.table
        if self._kinds is None:
            table.watchers.append(self._changed)
        elif len(self._nodes) == len(table.names) and len(self._states) < _MOST_STATES:
            has_drifted = self._demand.changes - self._counted_at > _DRIFT * len(self._demand)
            if not has_drifted and all(
                self._nodes[table.position[name]] == self._identity(name) for name in self._changed
            ):
                self._read(self._changed)
                return
        self._start_afresh()

    def _identity(self, name: str) -> Hashable:
        node = self._state.nodes[name]
        return name, node.allocatable, node.labels, node.taints, self._state.devices.bare(name).devices

    def _start_afresh(self) -> None:
        table, width = self._state.table, len(self._state.table.names)
        nodes = [
            self._identity(name) if table.position.get(name) == column else None
            for column, name in enumerate(table.names)
        ]
        if nodes != self._nodes:
            self._nodes = list(nodes)
            self._find_models()
            self._left, self._spare = np.zeros((width, 2)), np.full((width, 2), np.inf)
            self._free = np.zeros((width, min(int(self._total.max(initial=1)), _MOST_CARDS) or 1))
            self._free_total, self._idle, self._rows = np.zeros(width), np.zeros(width), [b""] * width
            self._changed.update(table.position)
        self._kinds, self._counted_at = self._count_kinds(), self._demand.changes
        self._scores: dict[Hashable, Floats] = {}
        self._states: dict[Hashable, int] = {None: 0}
        self._state_of = np.zeros(width, np.intp)
        self._read(self._changed)
        for column in np.flatnonzero(self._total).tolist():
            self._number(column)

    def _find_models(self) -> None:
        """Nodes of one type with like devices are taken to suit the same pods."""
        state, table, numbers = self._state, self._state.table, dict[Hashable, int]()
        self._samples: list[str] = []
        self._shapes: dict[GpuAsk, Floats] = {}
        self._model, self._total = np.zeros(len(table.names), np.intp), np.zeros(len(table.names))
        for name, column in table.position.items():
            node, bare = state.nodes[name], state.devices.bare(name)
            if total := allocated_gpus(node, bare, {})[0]:
                devices = tuple((each.source, each.capacity, each.gpus, each.shareable) for each in bare.devices)
                key = (
                    devices,
                    gpu_resources(node.allocatable),
                    total,
                    node.instance_type,
                    node.labels.get("nvidia.com/gpu.product"),
                )
                self._model[column], self._total[column] = numbers.setdefault(key, len(numbers)), total
                if len(numbers) > len(self._samples):
                    self._samples.append(name)

    def _shape(self, ask: GpuAsk) -> Floats:
        """[2, M] how much of each card it takes on an empty node, and how many cards."""
        if ask not in self._shapes:
            state, shapes = self._state, []
            for name in self._samples:
                parts = ask.parts(state.nodes[name], state.devices.bare(name).emptied(), {})
                cards = math.ceil(sum(parts) - _TINY) if parts and min(parts) < max(parts) else len(parts)
                shapes.append((sum(parts) / max(cards, 1), cards) if parts else (np.inf, 1))
            self._shapes[ask] = np.array(shapes or [(np.inf, 1)], np.float64).T
        return self._shapes[ask]

    def _count_kinds(self) -> _Kinds:
        state, counts = self._state, self._demand.counts
        kinds = sorted(counts, key=counts.__getitem__, reverse=True)[:_MOST_KINDS]
        asks = {ask: number for number, ask in enumerate(dict.fromkeys(kind.ask for kind in kinds))}
        self._shapes = {ask: shape for ask, shape in self._shapes.items() if ask in asks}
        part, cards = np.stack([self._shape(ask) for ask in asks], axis=2)
        weight = np.zeros((len(kinds), len(asks)))
        weight[np.arange(len(kinds)), [asks[kind.ask] for kind in kinds]] = [counts[kind] for kind in kinds]
        weight /= weight.sum()
        size = np.array([(kind.cpu, kind.memory) for kind in kinds], np.float64).T
        reaches = [state.node_index.passing(state.reach(self._demand.samples[kind])) for kind in kinds]
        eligible = np.stack([state.table.shared_mask(nodes) for nodes in reaches], axis=1)
        numbers: dict[bytes, int] = {}
        reach = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in eligible], np.intp)
        gpus = weight.sum(axis=0) @ np.nan_to_num((part * cards).min(axis=0), posinf=0)
        return _Kinds(
            size, weight, eligible, reach, part, cards, (size @ weight.sum(axis=1) / max(gpus, _TINY)).clip(_TINY)
        )

    def _read(self, names: set[str]) -> None:
        state = self._state
        for name in names:
            if not self._total[column := state.table.position[name]]:
                continue
            node, devices, used = state.nodes[name], state.devices.on(name), state.used(name)
            total, allocated = allocated_gpus(node, devices, used)
            whole, rest = divmod(total - allocated + _TINY, 1)
            free = [1 - part for part in devices.cards.values()] or [*[1.0] * int(whole), round(rest, 4)]
            free = sorted(free, reverse=True)[: self._free.shape[1]]
            self._free[column], self._free[column, : len(free)], self._free_total[column] = 0, free, total - allocated
            have = [(node.allocatable.get(each, 0), used.get(each, 0)) for each in BESIDE]
            self._left[column] = [size - taken for size, taken in have]
            is_kept = allocated < total and node.annotations.get(KEEP_ANNOTATION, "").lower() != "false"
            self._spare[column] = (
                [max(size * (allocated / total) - taken, 0) for size, taken in have] if is_kept else np.inf
            )
            self._rows[column] = self._free[column].round(6).tobytes() + self._left[column].tobytes()
            self._number(column)
        names.clear()

    def _number(self, column: int) -> None:
        assert self._kinds
        fed = (self._left[column] / self._kinds.per_gpu).min()
        self._idle[column] = max(min(np.count_nonzero(self._free[column] > 1 - _TINY), fed), 0)
        key = self._rows[column], int(self._model[column]), int(self._kinds.reach[column])
        self._state_of[column] = self._states.setdefault(key, len(self._states))

    def _score(self, ask: GpuAsk, size: Floats, columns: Columns) -> Floats:
        free, left = self._free[columns], self._left[columns]
        after, fits = free.copy(), np.ones(len(columns), np.bool_)
        if any(ask):  # The cards are in falling order, and the pod takes the last that have room.
            part, cards = self._shape(ask)[:, self._model[columns], None]
            places = (free + _TINY) // part.clip(_TINY)
            places = places if ask.resources and not ask.devices else np.minimum(places, 1)
            later = np.cumsum(places[:, ::-1], axis=1)[:, ::-1] - places
            after -= np.clip(cards - later, 0, places) * np.minimum(part, 1)
            fits = places.sum(axis=1) >= cards[:, 0]
        scores = np.full(len(columns), UNSUITABLE)
        both = np.tile(columns[fits], 2)
        fragments = self._fragments(
            np.vstack([after[fits], free[fits]]), np.vstack([left[fits] - size, left[fits]]), both
        )
        # Of equal nodes, the one with the fewest free GPUs, so that whole nodes stay free.
        scores[fits] = (np.subtract(*fragments.reshape(2, -1))).round(6) + 1e-7 * self._free_total[columns[fits]]
        return scores

    def _fragments(self, free: Floats, left: Floats, columns: Columns) -> Floats:
        kinds = self._kinds
        assert kinds
        part, cards = kinds.part[self._model[columns]], kinds.cards[self._model[columns]]
        usable, places = np.zeros(part.shape), np.zeros(part.shape)
        for card in free.T[free.any(axis=0)]:
            roomy = card[:, None] + _TINY >= part
            usable += roomy * card[:, None]
            places += roomy
        fed = kinds.eligible[columns] & (left[:, :1] >= kinds.size[0]) & (left[:, 1:] >= kinds.size[1])
        total = free.sum(axis=1)
        unfed = np.maximum(total - (left / kinds.per_gpu).min(axis=1), 0)
        fragments: Floats = total - ((fed @ kinds.weight) * usable * (places >= cards)).sum(axis=1) + unfed
        return fragments
