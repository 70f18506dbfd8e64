"""Places pods as they arrive, against the running state. It does no I/O, and is told the time."""

from stowplan.planner.arrivals.cycle import Arrivals
from stowplan.planner.arrivals.ledger import Ledger
from stowplan.planner.arrivals.optimise import Solve
from stowplan.planner.arrivals.promises import Admission, Promise
from stowplan.planner.arrivals.waiting import Verdict

__all__ = ["Admission", "Arrivals", "Ledger", "Promise", "Solve", "Verdict"]
