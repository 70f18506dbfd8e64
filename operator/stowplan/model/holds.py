"""The annotations that keep cluster-autoscaler and Karpenter from removing a node, and which of them are ours."""

from collections.abc import Mapping

DO_NOT_DISRUPT = "karpenter.sh/do-not-disrupt"
AUTOSCALER_MARKS = ("cluster-autoscaler.kubernetes.io/scale-down-disabled", DO_NOT_DISRUPT)
# Lists the marks that Stowplan set, with commas. The autoscalers accept only "true", so a mark cannot say so itself.
HELD = "stowplan.dev/held"


def our_marks(annotations: Mapping[str, str]) -> list[str]:
    """A mark whose value somebody has changed is theirs."""
    listed = annotations.get(HELD, "").split(",")
    return [mark for mark in AUTOSCALER_MARKS if mark in listed and annotations.get(mark) == "true"]
