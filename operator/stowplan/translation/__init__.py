"""States a question about a cluster as the optimizer's Problem, and reads its answer back as nodes for pods.

The work grows with the pods to place and the nodes offered, not with the rest of the cluster. The Problem keeps all
but a few rules of volumes, and knows nothing of the order of steps, so an answer must still be tried on the state.
"""

from stowplan.translation.pod_classes import PodClasses
from stowplan.translation.task import OptionalGroup, Task, arrivals_task, by_member, optional_groups_of
from stowplan.translation.translator import Translation, translate

__all__ = [
    "OptionalGroup",
    "PodClasses",
    "Task",
    "Translation",
    "arrivals_task",
    "by_member",
    "optional_groups_of",
    "translate",
]
