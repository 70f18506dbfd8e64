"""The simulation's main loop: advances the clock, and lets one scheduler and the autoscaler act at each event."""

from collections.abc import Callable

from stowplan.simulation.autoscaler import Autoscaler
from stowplan.simulation.baselines import Baseline
from stowplan.simulation.meter import SimulationResult
from stowplan.simulation.script import Script
from stowplan.simulation.stowplan_driver import StowplanDriver
from stowplan.simulation.world import World

TITLES = {
    "stowplan": "Stowplan",
    "most-allocated": "Most allocated (model)",
    "least-allocated": "Least allocated (model)",
}
DEFAULT_ITERATIONS = 10


def simulate(
    script: Script,
    scheduler_name: str,
    *,
    iterations: int | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> SimulationResult:
    world = World(script)
    autoscaler = Autoscaler(world)
    scheduler = (
        StowplanDriver(world, iterations or DEFAULT_ITERATIONS)
        if scheduler_name == "stowplan"
        else Baseline(world, autoscaler.may_remove, most_allocated=scheduler_name == "most-allocated")
    )
    world.advance(script.epoch)
    scheduler.act()
    while autoscaler.act(scheduler.unschedulable()):
        scheduler.act()
    autoscaler.remove_empty(world.now)
    world.begin()
    world.at(world.now)
    while world.advance(script.epoch + script.duration):
        scheduler.act()
        if autoscaler.act(scheduler.unschedulable()) and not script.pace.boot_time:
            world.at(world.now)
        progress((world.now - script.epoch) / script.duration)
    return world.meter.finish([replica.since for replica in world.waiting])
