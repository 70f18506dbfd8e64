"""States a question about a cluster as the optimizer's Problem, and reads its answer back as nodes for pods.

The work grows with the pods to place and the nodes offered, not with the rest of the cluster. The Problem keeps all
but a few rules of volumes, and knows nothing of the order of steps, so an answer must still be tried on the state.
"""

from stowplan.services.translation.cast import Cast
from stowplan.services.translation.task import Offer, Task, arrivals_task, by_member, offers_of
from stowplan.services.translation.translator import Translation, translate

__all__ = ["Cast", "Offer", "Task", "Translation", "arrivals_task", "by_member", "offers_of", "translate"]
