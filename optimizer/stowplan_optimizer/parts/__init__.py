"""Solves a large problem in parts, side by side, on this machine or on others. See docs/scaling.md."""

from stowplan_optimizer.parts.dask import DaskExecutor
from stowplan_optimizer.parts.running import pays, solve_in_parts

__all__ = ["DaskExecutor", "pays", "solve_in_parts"]
