"""Places pods as they arrive, against the scheduler cache. It does no I/O, and is given its clock."""

from stowplan.scheduling.assumed import AssumedPod, GangBinding, Reservation
from stowplan.scheduling.cache import SchedulerCache
from stowplan.scheduling.cycle import Arrivals
from stowplan.scheduling.optimise import Solve
from stowplan.scheduling.waiting import WaitReason

__all__ = ["Arrivals", "AssumedPod", "GangBinding", "Reservation", "SchedulerCache", "Solve", "WaitReason"]
