"""The methods `elastic-ip` and `cp-sat`, which give the whole problem to HiGHS or CP-SAT as one integer program."""

import contextlib
from collections.abc import Callable

from stowplan_optimizer import methods
from stowplan_optimizer.checker import evaluate
from stowplan_optimizer.errors import InputError, InvalidSolutionError
from stowplan_optimizer.instance import Floats, Instance, Ints
from stowplan_optimizer.methods.equal_hosts import EqualHosts
from stowplan_optimizer.methods.features import features_of
from stowplan_optimizer.methods.programs.formulation import Formulation
from stowplan_optimizer.methods.programs.linear_model import Hint, LinearModel, Listener, SolverResult
from stowplan_optimizer.stop_criterion import StopCriterion

_STARTS = ("first-fit", "best-fit-decreasing", "best-fit")

Solver = Callable[[LinearModel, StopCriterion, int, Hint | None, Listener | None], SolverResult]


def integer_program(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    from stowplan_optimizer.methods.programs import highs

    _solve("elastic-ip", highs.solve, instance, criterion, seed)


def cp_sat(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    from stowplan_optimizer.methods.programs import sat

    _solve("cp-sat", sat.solve, instance, criterion, seed)


def _solve(name: str, solver: Solver, instance: Instance, criterion: StopCriterion, seed: int) -> None:
    def offer(placement: Ints) -> None:
        # A solver's tolerances are looser than the checker's.
        with contextlib.suppress(InvalidSolutionError):
            objective = evaluate(instance.problem, instance.assignment(placement))
            incumbent.offer(placement, objective, instance.moves(placement))

    def listen(values: Floats) -> None:
        offer(formulation.placement(values))

    incumbent = criterion.incumbent
    hosts = _start_packing(instance, criterion)
    formulation = Formulation(name, instance, hosts)
    offer(instance.home)
    hint = None if incumbent.placement is None else formulation.hint(incumbent.placement)
    result = solver(formulation.model, criterion, seed, hint, listen)
    if result.values is not None:
        listen(result.values)
    if formulation.is_exact:
        result.prove(instance, criterion)


def _start_packing(instance: Instance, criterion: StopCriterion) -> int:
    """Where hosts are equal, offer a greedy packing. Returns how many hosts the model needs."""
    features, trial = features_of(instance), StopCriterion()
    for start in map(methods.find, _STARTS):
        if features <= start.takes:
            with contextlib.suppress(InputError):  # too large: the model will say so under its own name
                start.run(instance, trial, 0)
            break
    if trial.incumbent.placement is None:
        return len(instance.host_type)
    hosts = EqualHosts(instance, criterion)
    hosts.offer(trial.incumbent.placement)
    return hosts.hosts_worth_trying(trial.incumbent.placement)
