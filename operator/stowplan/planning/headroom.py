"""Keeps `headroom.survive`: no node's or zone's loss may strand more pods after a plan than before it.

The search knows nothing of losses. Its layout is repaired, by keeping a few of the nodes that it would empty as spare
room, and every loss is then simulated again.
"""

from collections.abc import Hashable, Iterable, Iterator
from itertools import chain

import numpy as np

from stowplan.model.constraints import HOSTNAME
from stowplan.model.machines import zone_of
from stowplan.model.objects import Pod
from stowplan.plan.step import PodStep
from stowplan.planning.candidates import find_candidate
from stowplan.planning.consolidation import LEAST_UNPROVED_SAVING
from stowplan.planning.planning_pass import Candidate, PlanningPass
from stowplan.planning.survival import Survival
from stowplan.planning.trial import Layout
from stowplan.state.losses import Loss
from stowplan.state.node_table import Mask

_ROUNDS_WITH_SPARES, _MOST_ROUNDS = 3, 8
_MOST_SPARES_COMPARED, _MOST_SETBACKS = 24, 60
_MOST_HOSTS, _MOST_HOSTS_CLEARED, _MOST_HOSTS_CLEARED_AMONG_HOSTS = 200, 4, 16
_MOST_RETURNS_TRIED, _MOST_STOPS_TRIED = 4, 3


def keep_headroom(
    pass_: PlanningPass, survival: Survival, start: Candidate, found: Candidate, *, has_steps: bool
) -> Candidate:
    """The best part of `found` that survives the losses as well as `start` does. The trial shows it afterwards.

    `has_steps` says whether earlier passes have taken any.
    """
    if found.layout == start.layout or survival.holds():
        return found
    pass_.effort.report("keeping room for a loss")
    repaired = (first := _Repair(pass_, survival, start.layout, thrifty=False)).run(found)
    if first.had_a_choice and survival.is_quick and not pass_.effort.is_overdue():
        pass_.trial.show(found.layout)
        other = _Repair(pass_, survival, start.layout, thrifty=True).run(found)
        repaired = max(filter(None, (repaired, other)), key=lambda each: each.score, default=None)
    if survival.is_quick and not pass_.partial_plan:
        shorter = _first_steps(pass_, survival, found, (repaired or start).cost)
        repaired = max(filter(None, (repaired, shorter)), key=lambda each: each.score, default=None)
    # Some other choice of spare nodes is nearly always a little cheaper, so a small gain would never end.
    least = 0.0 if start.steps else max(pass_.effort.gap, 0 if has_steps else LEAST_UNPROVED_SAVING) * start.cost
    if repaired is None or repaired.placed < start.placed or repaired.cost > start.cost - least - 1e-9:
        repaired, pass_.partial_plan = start, None
    pass_.trial.show(repaired.layout)
    is_done = pass_.partial_plan or not (survival.is_quick or repaired is start)
    return repaired if is_done else _empty_safely(pass_, survival, repaired)


def _first_steps(pass_: PlanningPass, survival: Survival, found: Candidate, to_beat: float) -> Candidate | None:
    """The plan, stopped after an earlier release, if that survives the losses and costs less than `to_beat`.

    In a full cluster the spare nodes may take back all of the saving, where emptying fewer nodes is safe.
    """
    trial, layouts = pass_.trial, list[Layout]()
    trial.show({})
    for step in found.steps:
        trial.put(trial.state.pods[step.pod], step.target)
        if len(layouts) < _MOST_STOPS_TRIED and (cost := trial.cost()) < to_beat - 1e-9:
            layouts.append(dict(trial.away))
            to_beat = cost
    for layout in reversed(layouts):
        trial.show(layout)
        if survival.holds():
            candidate = find_candidate(pass_, layout).candidate
            if survival.holds():
                return candidate
    return None


def _empty_safely(pass_: PlanningPass, survival: Survival, candidate: Candidate) -> Candidate:
    """Empty each node whose pods simply fit on the others in use and leave them enough room."""
    trial, steps = pass_.trial, list(candidate.steps)
    worth, moves = trial.price / trial.pod_counts().clip(1), candidate.moves
    for position in sorted((trial.paid & (worth > pass_.move_cost)).nonzero()[0], key=lambda each: -worth[each]):
        if pass_.effort.is_overdue():
            break
        pods = trial.largest_first(trial.nodes[position])
        if moves + len(pods) > pass_.move_limit or any(pod.key not in pass_.movable for pod in pods):
            continue
        if survival.has_room_without(position):
            taken, left = trial.move_all(pods, trial.open & trial.paid)
            if left or trial.stranded(pod.key for pod in pods) or not survival.holds():
                trial.undo(taken)
            else:
                steps, moves = steps + taken, moves + len(taken)
    return pass_.candidate(steps) if moves > candidate.moves else candidate


class _Repair:
    """Changes the trial's layout until every loss is survived. `start` is a layout in which they are.

    A spare node is the one that takes most of the stranded pods or, if `thrifty`, most of them for its price.
    """

    def __init__(self, pass_: PlanningPass, survival: Survival, start: Layout, *, thrifty: bool) -> None:
        self._pass, self._trial, self._survival, self._start = pass_, pass_.trial, survival, start
        self._simulator, self._thrifty = survival.simulator, thrifty
        self._setbacks = 0
        self.had_a_choice = False  # whether being thrifty or not made any difference
        self._spares: dict[str, tuple[Pod, str]] = {}  # each with the pod that keeps it in use, and that pod's goal

    def run(self, found: Candidate) -> Candidate | None:
        for round_ in range(_MOST_ROUNDS):
            self._spares, self._setbacks = {}, 0
            hopeless: set[Loss] = set()
            # Ordering the steps may change the layout, so every loss is simulated afterwards in any case.
            while failure := next(self._survival.failures(but=hopeless, sampled=not round_), None):
                if not self._help(*failure, with_spares=round_ < _ROUNDS_WITH_SPARES):
                    hopeless.add(failure[0])
            self._drop_needless_spares()
            self._return_pods_to_spares()
            candidate = self._shortened(found) or find_candidate(self._pass, dict(self._trial.away)).candidate
            if self._survival.holds():
                return candidate
        return None

    def _shortened(self, found: Candidate) -> Candidate | None:
        """If some pods merely stay at home and are in no other's way, the remaining steps need no new order."""
        trial, visited = self._trial, {step.target for step in found.steps}
        staying = found.layout.keys() - trial.away.keys()
        if self._survival.is_quick or not trial.away.items() <= found.layout.items():
            return None
        if any(trial.homes.get(key) in (None, *visited) or trial.state.ties(trial.state.pods[key]) for key in staying):
            return None
        return self._pass.candidate([step for step in found.steps if step.pod not in staying])

    def _help(self, loss: Loss, stranded: list[Pod], *, with_spares: bool) -> bool:
        # These two must end some time, since restoring a node may undo them.
        if with_spares and self._setbacks < _MOST_SETBACKS:
            if self._add_spare(loss, stranded):
                return True
            self._setbacks += 1
            if self._make_room(loss, stranded):
                return True
        return any(self._restore(nodes) for nodes in self._suspects(loss, stranded))

    def _make_room(self, loss: Loss, stranded: list[Pod]) -> bool:
        """Where no empty node suits a stranded pod, move others off a node that does, at best to nodes that do not."""
        trial, size, lost = self._trial, self._size(stranded), self._simulator.nodes_of(loss)
        for pod in {pod.shape: pod for pod in stranded}.values():
            hosts = self._simulator.possible_hosts(pod, loss, _MOST_HOSTS)
            lack = (trial.size(pod)[:, None] - trial.free).clip(0) / trial.size(pod)[:, None].clip(1)
            nearest = sorted(hosts, key=lambda node: lack[:, trial.position[node]].sum())
            tries = [(host, hosts) for host in nearest[:_MOST_HOSTS_CLEARED]]
            tries += [(host, [host]) for host in nearest[:_MOST_HOSTS_CLEARED_AMONG_HOSTS]]
            for host, avoided in tries:
                steps = self._clear(host, pod, trial.open & ~trial.state.table.mask([*avoided, *lost]))
                is_valid = trial.moves() <= self._pass.move_limit and not trial.stranded(step.pod for step in steps)
                left = self._simulator.stranded(loss) if steps and is_valid else stranded
                # The pod may now take the room of another, for which a spare node will do.
                if self._size(left) < size - 1e-9 or (pod not in left and self._add_spare(loss, left)):
                    return True
                trial.undo(steps)
        return False

    def _clear(self, node: str, pod: Pod, elsewhere: Mask) -> list[PodStep]:
        """Move pods off the node until it has room for this one. Those that move anyway go first."""
        trial, steps = self._trial, list[PodStep]()
        movable = [each for each in trial.largest_first(node) if each.key in self._pass.movable]
        for other in sorted(movable, key=lambda each: each.key not in trial.away):
            if trial.roomy(pod)[trial.position[node]] or trial.state.pod_count(node) < 2:
                break
            targets = trial.fitting(other, elsewhere & trial.paid), trial.fitting(other, elsewhere, trial.price)
            if target := next(chain(*targets), None):
                steps.append(trial.put(other, target))
        return steps

    def _origin(self, pod: Pod) -> str | None:
        return self._start.get(pod.key, self._trial.homes.get(pod.key))

    def _moved(self) -> list[Pod]:
        trial = self._trial
        pods = (trial.state.pods[key] for key in sorted(trial.away.keys() | self._start.keys()))
        return [pod for pod in pods if (origin := self._origin(pod)) and trial.where(pod) not in (origin, None)]

    def _add_spare(self, loss: Loss, stranded: list[Pod]) -> bool:
        """Keep in use an empty node that takes some of the stranded pods."""
        trial, bulk = self._trial, self._size(stranded)
        gains = []
        for node in self._possible_spares(loss, stranded):
            left = self._simulator.stranded(loss, [node])
            if (gain := bulk - self._size(left)) > 1e-9:
                gains.append((round(gain, 9), trial.prices[node], node))
        by_gain = sorted(gains, key=lambda each: (-each[0], each[1]))
        by_price = sorted(gains, key=lambda each: (each[1] / each[0], -each[0]))
        self.had_a_choice |= by_gain[:1] != by_price[:1]
        moved = sorted(self._moved(), key=trial.bulk) if gains else []
        anchors = {pod.key for pod, _ in self._spares.values()}
        for *_, node in by_price if self._thrifty else by_gain:
            # One pod keeps the node in use: one of its own if it can be, and else one that moves anyway.
            for pod in sorted(
                moved, key=lambda each: (self._origin(each) != node, bool(each.constraints.anti_affinity))
            ):
                if pod.key not in anchors and (goal := self._divert(pod, node)):
                    self._spares[node] = pod, goal
                    return True
        return False

    def _size(self, pods: list[Pod]) -> float:
        return self._simulator.bulk(pods) + 1e-3 * len(pods)

    def _divert(self, pod: Pod, node: str) -> str | None:
        """Send a moving pod to this node instead, if it may go there. Returns where it was going."""
        trial = self._trial
        if trial.state.pod_count(goal := trial.where(pod) or "") < 2 or trial.state.why_not(pod, node):
            return None
        step = trial.put(pod, node)
        if trial.stranded([pod.key]):
            trial.undo([step])
            return None
        return goal

    def _possible_spares(self, loss: Loss, stranded: list[Pod]) -> list[str]:
        """One empty node of each kind that a stranded pod could use. One that the plan would empty comes first."""
        trial, state = self._trial, self._trial.state
        useful = np.logical_or.reduce([trial.roomy(pod) for pod in stranded])
        useful &= trial.open & ~trial.paid & ~state.table.mask(self._simulator.nodes_of(loss))
        emptied, kinds = {self._origin(pod) for pod in self._moved()}, dict[Hashable, str]()
        masks = [trial.eligible(pod) for pod in {pod.constraints.nodes: pod for pod in stranded}.values()]
        keys = sorted({each.term.topology_key for pod in stranded for each in pod.constraints.spread} - {HOSTNAME})
        for position in sorted(np.flatnonzero(useful), key=lambda each: trial.nodes[each] not in emptied):
            node = state.nodes[trial.nodes[position]]
            place = (zone_of(node), *map(node.labels.get, keys), *(mask[position] for mask in masks))
            kinds.setdefault((node.allocatable, trial.price[position], place), node.key)
        return sorted(kinds.values(), key=lambda node: node not in emptied)[:_MOST_SPARES_COMPARED]

    def _drop_needless_spares(self) -> None:
        """A spare that was added for a later loss may serve the earlier ones too."""
        trial = self._trial
        for node in sorted(self._spares, key=lambda each: -trial.prices[each]) if len(self._spares) > 1 else ():
            if self._pass.effort.is_overdue():
                return
            pod, goal = self._spares[node]
            if trial.where(pod) == node and not trial.state.why_not(pod, goal):
                step = trial.put(pod, goal)
                if trial.state.pod_count(node) or trial.stranded([pod.key]) or not self._survival.holds():
                    trial.undo([step])
                else:
                    del self._spares[node]

    def _return_pods_to_spares(self) -> None:
        """A spare node is paid for anyway, so its pods need not leave unless their room is needed."""
        trial = self._trial
        for node in list(self._spares)[:_MOST_RETURNS_TRIED]:
            if self._pass.effort.is_overdue() or not self._survival.is_quick:
                return
            leaving = [pod for pod in self._moved() if self._origin(pod) == node]
            steps = [trial.put(pod, node) for pod in leaving if not trial.state.why_not(pod, node)]
            if steps and (trial.stranded(step.pod for step in steps) or not self._survival.holds()):
                trial.undo(steps)

    def _suspects(self, loss: Loss, stranded: list[Pod]) -> Iterator[list[str]]:
        """Nodes whose changes may have taken the room: the lost ones, then one that a stranded pod could use."""
        yield self._simulator.nodes_of(loss)
        trial = self._trial
        suited = {node for pod in stranded for node in self._simulator.possible_hosts(pod, loss, _MOST_HOSTS)}
        usable = np.logical_or.reduce([trial.roomy(pod, trial.room) for pod in stranded])
        changed = {node for pod in self._moved() for node in (trial.where(pod), self._origin(pod)) if node}
        for node in sorted(changed, key=lambda each: (each not in suited, each)):
            if usable[trial.position[node]]:
                yield [node]

    def _restore(self, nodes: Iterable[str]) -> bool:
        """Give these nodes the pods that they had. A pod that goes back may need others to leave its node too."""
        trial, moved = self._trial, self._moved()
        waiting = set(nodes)
        returning = [pod for pod in moved if self._origin(pod) in waiting or trial.where(pod) in waiting]
        changed = bool(returning)
        while returning:
            for pod in returning:
                trial.put(pod, self._origin(pod))
            crowded = {node for pod in returning if trial.state.why_not(pod, node := self._origin(pod) or "")}
            returning = [pod for pod in moved if trial.where(pod) in crowded and trial.where(pod) != self._origin(pod)]
        return changed
