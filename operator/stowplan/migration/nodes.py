"""Cordons nodes while a plan empties them, and then keeps them empty with a soft taint.

Each mark names its plan, so the next leader can tell ours from other people's. The taint needs no operator to undo it:
schedulers avoid the node, yet use it as soon as nothing else has room.
"""

from collections.abc import Mapping
from http import HTTPStatus
from typing import NamedTuple

from stowplan.kube.client import NODES, Api, ApiError, Json
from stowplan.migration.writes import retried_later
from stowplan.model.objects import Node

CORDONED_BY = "stowplan.dev/cordoned-by"
EMPTIED = "stowplan.dev/emptied"

_WRITES_AT_A_TIME = 50


class Marks(NamedTuple):
    """The name of the plan that holds the cordon, and the UID of the one that emptied the node."""

    cordoned_by: str | None = None
    emptied_by: str | None = None


class NodeMarks:
    def __init__(self, api: Api) -> None:
        self._api = api
        self.current: dict[str, Marks] = {}

    def survey(self, nodes: Mapping[str, Node]) -> None:
        """Learn of marks that an earlier leader wrote, or whose reply was lost."""
        for name, node in nodes.items():
            emptied_by = next((taint.value for taint in node.taints if taint.key == EMPTIED), None)
            if emptied_by or CORDONED_BY in node.annotations:
                self.current[name] = Marks(node.annotations.get(CORDONED_BY), emptied_by)

    async def apply(self, wanted: Mapping[str, Marks]) -> bool:
        """Make these the only marks. Returns whether they now are."""
        for name in self._differing(wanted)[:_WRITES_AT_A_TIME]:
            with retried_later(f"marks of node {name}"):
                await self._write(name, wanted.get(name, Marks()))
        return not self._differing(wanted)

    def _differing(self, wanted: Mapping[str, Marks]) -> list[str]:
        return sorted(name for name in {*wanted, *self.current} if wanted.get(name) != self.current.get(name))

    async def _write(self, name: str, marks: Marks) -> None:
        path = NODES.path(None, name)
        self.current[name] = Marks("", "")  # Equal to nothing that is wanted, so a failed write is repeated.
        try:
            await self._api.patch(path, _patch(await self._api.get(path), marks))
        except ApiError as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise
        self.current[name] = marks
        if marks == Marks():
            del self.current[name]


def _patch(node: Json, marks: Marks) -> Json:
    metadata, old = node["metadata"], node.get("spec") or {}
    taints = [taint for taint in old.get("taints") or () if taint["key"] != EMPTIED]
    if marks.emptied_by:
        taints.append({"key": EMPTIED, "value": marks.emptied_by, "effect": "PreferNoSchedule"})
    spec: Json = {"taints": taints or None}
    changes: Json = {"resourceVersion": metadata["resourceVersion"]}
    # Someone else's cordon is not ours to lift afterwards.
    if CORDONED_BY in (metadata.get("annotations") or {}) or not old.get("unschedulable"):
        spec["unschedulable"] = bool(marks.cordoned_by) or None
        changes["annotations"] = {CORDONED_BY: marks.cordoned_by}
    return {"metadata": changes, "spec": spec}
