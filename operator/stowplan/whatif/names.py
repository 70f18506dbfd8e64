"""Finds the object that a person has named, or says which they may have meant."""

from collections.abc import Sequence
from difflib import get_close_matches

from stowplan_optimizer.errors import InputError

_MOST_COMPARED = 5000
_SHORT_KINDS = {"Deployment": "deploy", "StatefulSet": "sts", "ReplicaSet": "rs", "DaemonSet": "ds"}


def unknown(what: str, name: str, known: Sequence[str]) -> InputError:
    elsewhere = [each for each in known if each.endswith(f"/{name.rpartition('/')[2]}")]
    close = elsewhere or get_close_matches(name, known[:_MOST_COMPARED], 1)
    return InputError(f"the cluster has no {what} {name}" + (f"; did you mean {close[0]}?" if close else ""))


def find(what: str, wanted: str, namespace: str | None, keys: Sequence[str]) -> str:
    """Keys are `namespace/name` or `Kind/namespace/name`. With no namespace given, all of them are searched."""
    *qualifiers, name = wanted.split("/")
    found = []
    for key in keys:
        *kinds, space, own = key.split("/")
        words = {space}
        for kind in kinds:  # as kubectl takes a kind, and as its `-o name` prints one
            words |= {kind, _SHORT_KINDS.get(kind, kind), *(kind.lower() + end for end in ("", "s", ".apps", ".batch"))}
        if own == name and words >= set(qualifiers) and (namespace in (None, space) or space in qualifiers):
            found.append(key)
    if len(found) > 1:
        raise InputError(f"{wanted} could be {found[0]} or {found[1]}; write it in full")
    if not found:
        raise unknown(what, f"{namespace}/{name}" if namespace and not qualifiers else wanted, keys)
    return found[0]
