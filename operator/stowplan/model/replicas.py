"""Groups adjacent replicas, so that a pass over every pod judges each workload once. Lists are sorted by name."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import attrgetter

from stowplan.model.objects import Pod

# A field that Pod gains counts as a difference until it is named here.
_INDIVIDUAL = ("key", "name", "uid", "resource_version", "created", "started", "node_name")
_likeness = attrgetter(*(field for field in Pod.__struct_fields__ if field not in _INDIVIDUAL))


def replicas(pods: Iterable[Pod]) -> Iterator[list[Pod]]:
    """The pods in their order, in runs that differ only in their names, their nodes and when they began."""
    return (list(run) for _, run in groupby(pods, _likeness))
