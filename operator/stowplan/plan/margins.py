"""The part of `validate` that judges the safety margins: `spread` and `headroom.survive`."""

from collections.abc import Iterator, Sequence

from stowplan.model.words import counted, first_of
from stowplan.plan.replay import Replay
from stowplan.plan.step import Bind, Evict, Step
from stowplan.rules.use import UseRule
from stowplan.state.losses import LossSimulator

_MOST_NAMED = 3


def lost_margins(replay: Replay, steps: Sequence[Step], losses: slice) -> Iterator[str]:
    """What is worse now that the steps have been taken. Only this slice of the promised losses is simulated.

    No pod waits for the sake of a margin, so a plan that makes room for waiting pods is exempt. So is one
    that relieves an overloaded node.
    """
    state = replay.state
    if not replay.origins or any(isinstance(step, Bind | Evict) for step in steps):
        return
    if _relieves(replay):
        return
    moved = [state.pods[key] for key in sorted(replay.origins)]
    for text in state.worsened(moved, replay.origin) if not losses.start else ():
        yield f"{text} (--spread ignore allows that)"
    simulator = LossSimulator(state)
    after = {
        loss: pods
        for loss in (simulator.promised()[losses] if losses.stop != 0 else ())
        if (pods := simulator.stranded(loss))
    }
    if not after:
        return
    ends = {pod.key: state.node_of(pod) for pod in moved}
    replay.undo()
    before = {loss: len(simulator.stranded(loss)) for loss in after}
    for key, node in ends.items():
        replay.put(key, node)
    worse = [loss for loss, pods in after.items() if len(pods) > before[loss]]
    for loss in worse[:_MOST_NAMED]:
        named = first_of([pod.key for pod in after[loss]])
        yield f"the loss of {loss} would leave {named} with no node (--survive none allows that)"
    if others := len(worse[_MOST_NAMED:]):
        yield f"the loss of any of {counted(others, 'other node')} would also leave more pods with no node"


def _relieves(replay: Replay) -> bool:
    state, rule = replay.state, replay.state.rule(UseRule)
    if not (state.objects.uses or rule.deferred):
        return False
    sound = {node for node in replay.origins.values() if node in state.nodes and not rule.overload(node)}
    ends = {key: state.node_of(state.pods[key]) for key in replay.origins}
    replay.undo()
    was_overloaded = any(map(rule.is_overloaded, sound))
    for key, node in ends.items():
        replay.put(key, node)
    return was_overloaded
