"""Solves placement problems: assigns items to hosts, and proves a bound on how much better any answer can be."""

import importlib
from typing import TYPE_CHECKING, Any

from stowplan_optimizer.errors import InputError, InvalidSolutionError, NoAnswerError

if TYPE_CHECKING:
    from stowplan_optimizer.checker import check
    from stowplan_optimizer.problem import Problem
    from stowplan_optimizer.proofs import bound
    from stowplan_optimizer.solution import Solution
    from stowplan_optimizer.solver import solve

__all__ = ["InputError", "InvalidSolutionError", "NoAnswerError", "Problem", "Solution", "bound", "check", "solve"]

# Loaded on first use: numba and pydantic take most of a second to import.
_HOMES = {"Problem": "problem", "Solution": "solution", "bound": "proofs", "check": "checker", "solve": "solver"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
