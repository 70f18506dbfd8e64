"""The pods that a plan may not move, grouped by cause, with what lifting each cause would save."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from stowplan.model.money import monthly
from stowplan.model.words import counted
from stowplan.state.pins import Ban

_OPT_IN = 'marking them safe-to-evict: "true"'


class PinCause(NamedTuple):
    words: str  # completes "3 pods are held by"
    remedy: str = ""  # the subject of "... saves about"
    liftable: bool = True  # whether a plan can suppose it gone


CAUSES = {
    Ban.SCRATCH: PinCause("scratch volumes", "--allow scratch"),
    Ban.SYSTEM: PinCause("being in kube-system with no disruption budget", "--allow kube-system"),
    Ban.LOCAL_STORAGE: PinCause("hostPath volumes", "moving their data off the nodes"),
    Ban.MARKED: PinCause("marks that forbid moving them", "removing the marks"),
    Ban.NODE_MARKED: PinCause("annotations on their nodes", "removing the annotations"),
    Ban.NO_CONTROLLER: PinCause("having no controller", "running them from workloads"),
    Ban.ONE_SHOT: PinCause("work that a move would lose", _OPT_IN),
    Ban.GANG: PinCause("their running gangs", _OPT_IN),
    Ban.FAILED_BUDGET: PinCause("disruption budgets that are SyncFailed", "correcting the budgets"),
    Ban.BUDGET: PinCause("disruption budgets that allow no eviction", "loosening the budgets"),
    Ban.SEVERAL_BUDGETS: PinCause("overlapping disruption budgets", "leaving each pod under one budget"),
    Ban.NOT_READY: PinCause("workloads that are unready or being rolled out", "planning again once they are Ready"),
    Ban.ONLY_POD: PinCause("being their workload's only pod under mode: Automatic", _OPT_IN),
    Ban.ENDING: PinCause("being expected to end within the hour", liftable=False),
    Ban.AT_RISK: PinCause("services that are about to breach their objective", liftable=False),
    Ban.MISSING: PinCause("objects that the input lacks", "adding what the notes name", liftable=False),
    Ban.FIXED_NODE: PinCause("a nodeName in their template", "removing it", liftable=False),
    Ban.SHARED_VOLUME: PinCause("sharing a ReadWriteOnce claim", "giving each its own claim", liftable=False),
    Ban.NODE_KEPT: PinCause("nodes that cannot be given back", liftable=False),
    Ban.VIRTUAL_NODE: PinCause("running on serverless or virtual nodes", liftable=False),
    Ban.GATED: PinCause("a scheduling gate in their template", liftable=False),
    Ban.UNMODELLED: PinCause("features that Stowplan does not model", liftable=False),
}


@dataclass(frozen=True)
class PinnedPods:
    """The pods that have any of these `bans`. A pod with several causes counts under each."""

    bans: tuple[Ban, ...]
    pods: int
    example: str
    nodes: int  # in use after the plan, and holding such pods but none that is pinned for another cause
    hourly_saving: float | None = None  # beyond the plan's own; None if it was not worked out

    @property
    def cause(self) -> str:
        return " or ".join(CAUSES[ban].words for ban in self.bans)

    @property
    def remedy(self) -> str:
        return " ".join(CAUSES[ban].remedy for ban in self.bans)

    @property
    def is_flag(self) -> bool:
        return self.remedy.startswith("--")

    def sentence(self, currency: str) -> str:
        held = f"{counted(self.pods, 'pod')} {'is' if self.pods == 1 else 'are'} held by {self.cause}"
        if self.hourly_saving:
            remedy = self.remedy[:1].upper() + self.remedy[1:]
            return f"{held}. {remedy} saves about {monthly(self.hourly_saving, currency)} a month more."
        if self.hourly_saving == 0:
            return f"{held}. No saving was found from lifting only that."
        return f"{held}, such as {self.example}." + (f" Try {self.remedy}." if self.remedy else "")

    def to_dict(self) -> dict[str, Any]:
        found = {"cause": self.cause, "pods": self.pods, "example": self.example, "remedy": self.remedy}
        return found | {"hourlySaving": self.hourly_saving}


def unlock(pinned: Sequence[PinnedPods]) -> list[dict[str, Any]]:
    """The flags that would save more, as a plan's JSON has them."""
    flags = (each for each in pinned if each.is_flag and each.hourly_saving)
    return [{"flag": each.remedy, "pods": each.pods, "hourlySaving": each.hourly_saving} for each in flags]
