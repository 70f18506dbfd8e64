"""Why a pod cannot go on a node."""

from stowplan.model.frozen import Value


class Refusal(Value, frozen=True):
    """`text` names no node and no changing amount, so that it stays the same for as long as its cause does."""

    rule: str  # a short name for programs, such as `host-port`
    text: str
    subject: str = ""  # the resource, taint or volume claim concerned
    blocker: str = ""  # the key of a pod on the node that causes it
    advice: str = ""  # how the pod's owner could lift it on every node

    def __str__(self) -> str:
        return self.text
