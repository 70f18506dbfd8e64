"""Splits a large problem into parts, and solves them in parallel on this machine or on others. See docs/scaling.md."""

from stowplan_optimizer.parts.dask import DaskExecutor
from stowplan_optimizer.parts.running import pays, solve_in_parts

__all__ = ["DaskExecutor", "pays", "solve_in_parts"]
