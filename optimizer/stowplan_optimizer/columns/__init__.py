"""Column generation: one loop, with a pricing algorithm for each kind of column. See docs/bounds.md."""

from stowplan_optimizer.columns.driver import improve

__all__ = ["improve"]
