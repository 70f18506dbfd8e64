"""States a question about a cluster as the optimizer's Problem, and reads its answer back as nodes for pods.

It names no rule: each rule adds its constraints to a ProblemBuilder. The work grows with the task's pods and nodes,
not with the rest of the cluster. The Problem knows nothing of the order of steps, so an answer must still be
tried on the ClusterState.
"""

from stowplan.translation.builder import NODE, ProblemBuilder
from stowplan.translation.pod_classes import PodClass, PodClasses
from stowplan.translation.task import OptionalGroup, Task
from stowplan.translation.translator import Translation

__all__ = ["NODE", "OptionalGroup", "PodClass", "PodClasses", "ProblemBuilder", "Task", "Translation"]
