"""Taints nodes NoSchedule while a plan empties them, and then keeps them empty with a PreferNoSchedule taint.

A cordon would not do: it has no owner, so we could not tell ours from one that `kubectl drain` set meanwhile. Each
taint's value is its plan's UID. The second needs no operator to undo it: schedulers avoid the node, yet use it as soon
as nothing else has room.

A node that a plan needs is also held: it has the annotations that keep autoscalers from removing it.
"""

from collections.abc import Mapping
from http import HTTPStatus
from itertools import islice
from typing import NamedTuple

from stowplan.kube.client import NODES, Api, ApiError, Json
from stowplan.migration.writes import Retries, retried_later
from stowplan.model.holds import AUTOSCALER_MARKS, HELD, our_marks
from stowplan.model.objects import EMPTYING_TAINT, Node

EMPTIED = "stowplan.dev/emptied"
# Earlier releases cordoned nodes, and put this annotation on those whose cordon was theirs.
CORDONED_BY = "stowplan.dev/cordoned-by"

_WRITES_AT_A_TIME = 50


class Marks(NamedTuple):
    """The UIDs of the plan that is emptying a node, and of the one that has emptied it."""

    emptying: str | None = None
    emptied: str | None = None
    old_cordon: bool = False
    held: bool | None = False  # None if somebody has since removed one of the annotations


def marks_of(node: Node) -> Marks:
    values = {taint.key: taint.value for taint in node.taints}
    held = HELD in node.annotations and (all(mark in node.annotations for mark in AUTOSCALER_MARKS) or None)
    return Marks(values.get(EMPTYING_TAINT), values.get(EMPTIED), CORDONED_BY in node.annotations, held)


class NodeMarks:
    """Writes the marks, and remembers in `current` which nodes have any."""

    def __init__(self, api: Api) -> None:
        self._api, self._retries = api, Retries()
        self.current: dict[str, Marks] = {}

    def survey(self, nodes: Mapping[str, Node]) -> None:
        """Learn of marks that an earlier leader wrote, or whose reply was lost."""
        self.current |= {name: marks for name, node in nodes.items() if (marks := marks_of(node)) != Marks()}

    async def apply(self, wanted: Mapping[str, Marks]) -> bool:
        """Make these the only marks. Returns whether they now are."""
        for name in islice(self._retries.due(self._differing(wanted)), _WRITES_AT_A_TIME):
            marks = wanted.get(name, Marks())
            # It may or may not be written. No wanted marks equal these, so a failed write is repeated.
            self.current[name] = marks._replace(emptying="")
            with retried_later(f"marks of node {name}"):
                await write_marks(self._api, name, marks)
                self._retries.forget(name)
                self.current[name] = marks
                if marks == Marks():
                    del self.current[name]
        return not self._differing(wanted)

    def _differing(self, wanted: Mapping[str, Marks]) -> list[str]:
        return sorted(name for name in {*wanted, *self.current} if wanted.get(name) != self.current.get(name))


async def write_marks(api: Api, name: str, marks: Marks) -> None:
    path = NODES.path(None, name)
    try:
        await api.patch(path, _patch(await api.get(path), marks))
    except ApiError as error:
        if error.status != HTTPStatus.NOT_FOUND:
            raise


def _patch(node: Json, marks: Marks) -> Json:
    old = (node.get("spec") or {}).get("taints") or ()
    ours = (EMPTYING_TAINT, marks.emptying, "NoSchedule"), (EMPTIED, marks.emptied, "PreferNoSchedule")
    taints = [taint for taint in old if taint["key"] not in (EMPTYING_TAINT, EMPTIED)]
    taints += [{"key": key, "value": uid, "effect": effect} for key, uid, effect in ours if uid]
    # The list is replaced whole, so the version guards other people's taints.
    metadata: Json = {"resourceVersion": node["metadata"]["resourceVersion"]}
    spec: Json = {"taints": taints or None}
    annotations = _hold_patch(node["metadata"], held=bool(marks.held))
    if CORDONED_BY in (node["metadata"].get("annotations") or {}):
        annotations[CORDONED_BY], spec["unschedulable"] = None, None
    return {"metadata": metadata | ({"annotations": annotations} if annotations else {}), "spec": spec}


def marks_taken_over(metadata: Json) -> list[str]:
    """The annotations of a hold that a user has since claimed. No informer keeps the fields that tell."""
    # Server-side apply records its claim to an annotation even if that has the value already.
    applied = (each.get("fieldsV1", {}) for each in metadata.get("managedFields", ()) if each["operation"] == "Apply")
    claimed = {name for fields in applied for name in fields.get("f:metadata", {}).get("f:annotations", ())}
    return [mark for mark in our_marks(metadata.get("annotations") or {}) if f"f:{mark}" in claimed]


def _hold_patch(metadata: Json, *, held: bool) -> Json:
    """A user's own annotation is never changed or removed, whatever its value."""
    present = metadata.get("annotations") or {}
    taken_over = marks_taken_over(metadata)
    ours = [mark for mark in our_marks(present) if mark not in taken_over]
    if not held:
        return dict.fromkeys([*ours, HELD]) if HELD in present else {}
    ours = [mark for mark in AUTOSCALER_MARKS if mark in ours or mark not in present]
    return dict.fromkeys(ours, "true") | {HELD: ",".join(ours)}
