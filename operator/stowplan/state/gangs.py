"""Recognises the members of a running gang: pods that restart, or wait for each other, when one of them goes."""

from stowplan.groups.kinds import INDEXED_JOB, POD_GROUP, gangs_of
from stowplan.model.objects import POD_GROUP_APIS, Pod
from stowplan.model.snapshot import Snapshot


def running_gang(objects: Snapshot, pod: Pod) -> str | None:
    """The gang in words. An ElasticService is none here: its pods start together, but are replaced one by one."""
    for gang in gangs_of(pod):
        if _stays_whole(objects, gang.key) if gang.kind.name == POD_GROUP else gang.kind is not INDEXED_JOB:
            return gang.key.replace("/", " ", 1)
    return None


def _stays_whole(objects: Snapshot, key: str) -> bool:
    """Volcano and KAI give every workload a PodGroup, mostly of one pod. One that we lack is taken to be a gang."""
    found = next((each for api in POD_GROUP_APIS if (each := objects.resources.get(f"{api}/{key}"))), None)
    match found.raw.get("spec") if found else None:
        case {"disruptionMode": {"all": _} | "all" | "All" | "PodGroup"}:
            return True
        case {"disruptionMode": {"single": _} | "single" | "Single" | "Pod"}:
            return False
        case {"minMember": int(least)} | {"schedulingPolicy": {"gang": {"minCount": int(least)}}}:
            return least > 1
    return found is None
