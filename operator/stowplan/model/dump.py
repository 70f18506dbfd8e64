"""Reads a saved cluster: files, folders and standard input, in any of the forms that kubectl writes."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from stowplan.model import captures, objects
from stowplan.model.parse import explain, kinds, parse_object
from stowplan.model.snapshot import Snapshot
from stowplan.model.words import counted
from stowplan_optimizer import documents
from stowplan_optimizer.errors import InputError

_SAVE_COMMAND = "kubectl get nodes,pods,pdb,pv,pvc,deploy,rs,sts -A -o json"
_DRA_KINDS = "deviceclasses,resourceslices,resourceclaims,resourceclaimtemplates"
_HOW_TO_SAVE = f"save them with `{_SAVE_COMMAND}`"
_NOT_OBJECTS = f"is not Kubernetes objects in JSON or YAML; {_HOW_TO_SAVE}"
_DOCUMENT_SUFFIXES = (".json", ".yaml", ".yml", ".jsonl", ".ndjson")
_TEXT_SUFFIXES = ("", ".txt", ".out", ".dump")
_LOOKS_LIKE_OBJECTS = re.compile(rb'\s*(?:---\s+)?[\[{\s]*"?(?:api_?[Vv]ersion|kind|items|metadata)"?\s*:')
_PYTHON_OBJECTS = re.compile(
    rb"[\s\[-]*(?:\{'(?:api_version|metadata|items)': |api_version=\S+ |!!python/object:kubernetes)"
)
_SNAKE_CASE_WORDS = (b"api_version", b"creation_timestamp", b"resource_version", b"owner_references", b"node_name")
_FROM_PYTHON = (
    "holds the Python client's objects, whose fields are in snake_case; "
    "save `json.dumps(ApiClient().sanitize_for_serialization(result))` instead of `to_dict()`"
)
# A plan made without some of these objects may be unsafe, so a damaged file that may hold them is never skipped.
_VITAL = (
    r"(?:pods?|nodes?|pdbs?|pod-?disruption-?budgets?|resourceclaims?"
    r"|elasticservices?|placementpolic(?:y|ies)|podgroups?)"
)
_VITAL_FIELDS = re.compile(rb'\b(?:containers|allocatable|minAvailable|maxUnavailable)"?\s*:|stowplan\.dev/v1')
_FIRST_KIND = re.compile(rb'\bkind"?\s*:\s*"?(\w+?)(?:List)?\b')
_REFUSED_RESOURCE = re.compile(rb'resource type "(\w+)|[ "](\w+)[\w.-]* is forbidden')
_MOST_LIST_DEPTH = 8


class _Envelope(msgspec.Struct, rename="camel"):
    kind: str | None = None
    api_version: str | None = None
    items: msgspec.Raw = msgspec.Raw()
    metadata: msgspec.Raw = msgspec.Raw()


_envelope = msgspec.json.Decoder(_Envelope | list[msgspec.Raw]).decode
_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_items = msgspec.json.Decoder(list[msgspec.Raw] | None).decode


class _ForeignError(InputError):
    """A file holds nothing that a plan needs. In a folder, such a file is skipped with a note."""


def read_dump(paths: Iterable[str | Path]) -> Snapshot:
    """Read a whole cluster. `-` is standard input. An InputError names the file, the object and the field."""
    paths = list(paths)
    snapshot = read_objects(paths)
    if not snapshot.nodes:
        with documents.naming(paths[0] if len(paths) == 1 else "the dump"):
            raise InputError(f"holds no nodes; save the cluster with `{_SAVE_COMMAND}`")
    snapshot.notes += _gaps(snapshot)
    return snapshot


def read_objects(paths: Iterable[str | Path], namespace: str | None = None) -> Snapshot:
    """Read any objects, such as the manifests of a workload. Of two with one name, the newer counts.

    Those that name no namespace go into `namespace`, as with `kubectl apply -n`.
    """
    reader = _Reader(namespace)
    for path in paths:
        if str(path) != "-" and os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises on a name that is too long
            reader.read_folder(Path(path))
        else:
            with documents.naming(path):
                reader.read(path)
    snapshot = reader.snapshot
    if files := reader.unrecognised:
        snapshot.notes.append(
            f"Skipped {counted(len(files), 'object')} with no kind and unknown fields, as in {files[0]}."
        )
    snapshot.pods |= {key: snapshot.with_priority(pod) for key, pod in snapshot.pods.items() if pod.priority_class}
    return snapshot


class _Reader:
    """Collects the objects of many files in one snapshot, with notes on what may be missing."""

    def __init__(self, namespace: str | None) -> None:
        self.snapshot = Snapshot()
        self._namespace = namespace
        self._source = ""
        self._maybe_snake_case = False
        self._kept = 0  # of this file's objects
        self._strays: list[str] = []  # the places in this file of what is no Kubernetes object
        self.unrecognised: list[str] = []  # the file of each object that has no kind, and the fields of none we read

    def read_folder(self, folder: Path) -> None:
        skipped = []
        for path in _files(folder):
            if _suffix(path) in _TEXT_SUFFIXES and not _looks_like_objects(path):
                continue
            with documents.naming(path):
                try:
                    self.read(path)
                except _ForeignError as error:
                    skipped.append((path, error))
        if skipped:
            others = f", and {counted(len(skipped) - 1, 'more file')} with nothing to read" if skipped[1:] else ""
            self._note(f"Skipped {skipped[0][0]} ({str(skipped[0][1]).partition(';')[0]}){others}.")
        if (folder / "insights-operator").is_dir():
            self._note("An Insights archive holds only some of the pods, so nodes look emptier than they are.")

    def read(self, path: str | Path) -> None:
        self._source = "standard input" if str(path) == "-" else str(path)
        data = documents.read_utf8(path)
        if captures.LOGS_START in data:
            data, cut_short = captures.without_logs(data)
            if cut_short:
                self._note(f"{self._source} ends in the middle of a container's logs, so objects may be missing.")
            self._note("A cluster-info dump has no budgets or volumes, and without -A only two namespaces' pods.")
        if not data.isascii():  # names and labels are ASCII, so a legacy code page can only touch text we never use
            data = data.decode(errors="replace").encode()
        if message := captures.kubectl_error(data):
            raise _failure(f"holds an error from kubectl: {message}", data)
        if _PYTHON_OBJECTS.match(data):
            raise InputError(_FROM_PYTHON)
        self._maybe_snake_case = any(word in data for word in _SNAKE_CASE_WORDS)
        self._kept, self._strays, empty = 0, [], True
        for document in _documents(Path(path), captures.without_chatter(data)):
            self._visit(document, None, None, "")
            empty = False
        if empty:
            raise _ForeignError("is empty")
        if self._strays:  # Among real objects it may be a damaged pod, whose node would then look emptier than it is.
            raise (InputError if self._kept else _ForeignError)(self._strays[0])

    def _visit(self, text: msgspec.Raw, kind: str | None, api_version: str | None, place: str) -> None:
        try:
            found = _envelope(text)
            if isinstance(found, list):
                return self._visit_all(found, kind, api_version, place)
            if found.kind:
                kind, api_version = found.kind, found.api_version or (api_version if found.kind == kind else None)
            if len(found.items) and (kind is None or kind.endswith("List")):
                return self._visit_list(found, place)
        except (msgspec.DecodeError, RecursionError) as error:
            if b'"spec"' in bytes(text):
                raise InputError(f"{place}: {explain(error)}".lstrip(": ")) from None
            stray = f"{place}: {explain(error)}" if "items" in place else _NOT_OBJECTS
            return self._strays.append(stray)
        if kind in ("Status", "Table"):
            raise _not_an_object(text, kind)
        if not kind or self._maybe_snake_case:
            fields = _decoded(text)
            if kinds.is_snake_case(fields):
                raise InputError(_FROM_PYTHON)
            kind, api_version = kind or kinds.kind_by_fields(fields), api_version or found.api_version
        if not kind and len(found.metadata):
            return self.unrecognised.append(self._source)
        if not kind:
            return self._strays.append(f"{place}.kind: is missing, so this is not a Kubernetes object".lstrip("."))
        try:
            record = parse_object(_within(self._namespace, text), kind, api_version)
        except InputError as error:
            raise InputError(f"{place}: {error}" if place and "with no name" in str(error) else str(error)) from None
        return self._keep(record) if record else None

    def _visit_list(self, found: _Envelope, place: str) -> None:
        place = f"{place}.items".lstrip(".")
        if re.search(rb'"continue"\s*:\s*"[^"]', bytes(found.metadata)):
            self._note(f"{self._source} holds one page of a longer list, so objects may be missing.")
        try:
            items = _items(found.items) or []
        except msgspec.DecodeError as error:
            raise (InputError if found.kind else _ForeignError)(f"{place}: {explain(error)}") from None
        kind = (found.kind or "").removesuffix("List") or None
        self._visit_all(items, kind, found.api_version if kind else None, place)

    def _visit_all(self, items: list[msgspec.Raw], kind: str | None, api_version: str | None, place: str) -> None:
        if place.count("[") > _MOST_LIST_DEPTH:
            raise InputError(f"lists are nested deeper than the limit of {_MOST_LIST_DEPTH}")
        for index, item in enumerate(items):
            self._visit(item, kind, api_version, f"{place}[{index}]")

    def _keep(self, record: objects.Record) -> None:
        if isinstance(record, objects.Resource):
            record = msgspec.structs.replace(record, source=self._source)
        self._kept += 1
        table = self.snapshot.table(type(record))
        old = table.setdefault(record.key, record)
        if old is not record and not 0 < _version(record) < _version(old):
            table[record.key] = record

    def _note(self, text: str) -> None:
        if text not in self.snapshot.notes:
            self.snapshot.notes.append(text)


def _within(namespace: str | None, text: msgspec.Raw) -> msgspec.Raw:
    if namespace:
        with suppress(msgspec.DecodeError, KeyError, RecursionError):  # Parsing will say what is wrong.
            fields = _fields(text)
            metadata = _fields(fields["metadata"])
            if bytes(metadata.get("namespace", b"null")) in (b"null", b'""'):
                return msgspec.Raw(msgspec.json.encode({**fields, "metadata": {**metadata, "namespace": namespace}}))
    return text


def _version(record: objects.Record) -> int:
    version = getattr(record, "resource_version", "")
    return int(version) if re.fullmatch("[0-9]{1,20}", version) else 0


def _documents(path: Path, data: bytes) -> Iterator[msgspec.Raw]:
    """The documents of a file. Bad syntax counts as foreign, unless the file's name or text hints at vital objects."""
    try:
        yield from documents.split_documents(data)
    except InputError as error:
        kind = _FIRST_KIND.search(data)
        names = [path.name.partition(".")[0], path.parent.name, kind[1].decode() if kind else ""]
        if _VITAL_FIELDS.search(data) or any(re.fullmatch(_VITAL, name.lower()) for name in names):
            raise
        raise _ForeignError(str(error)) from None


def _decoded(text: msgspec.Raw) -> object:
    try:
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(explain(error)) from None


def _failure(message: str, data: bytes) -> InputError:
    """Failed requests are foreign if they were for nothing vital, and their file holds nothing vital either."""
    refused = [b"".join(groups).decode() for groups in _REFUSED_RESOURCE.findall(data)]
    harmless = refused and not any(re.fullmatch(_VITAL, name) for name in refused) and not _VITAL_FIELDS.search(data)
    return (_ForeignError if harmless else InputError)(message)


def _not_an_object(text: msgspec.Raw, kind: str) -> InputError:
    if kind == "Table":
        return InputError(f"holds a table, not objects; {_HOW_TO_SAVE}")
    message = re.search(r'"message"\s*:\s*"((?:[^"\\]|\\.){0,200})', bytes(text).decode())
    return _failure(f"holds an error from the API server: {message[1] if message else ''}", bytes(text))


def _looks_like_objects(path: Path) -> bool:
    try:
        return bool(_LOOKS_LIKE_OBJECTS.match(captures.without_chatter(documents.read_utf8(path)[:4096])))
    except InputError:
        return False


def _suffix(path: Path) -> str:
    return os.path.splitext(path.name.lower().removesuffix(".gz"))[1]  # noqa: PTH122 - the name may be empty


def _files(folder: Path) -> Iterator[Path]:
    """The files that may hold objects, in a fixed order. Hidden ones and containers' logs do not."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be read: {(error.strerror or '').lower()}")

    seen = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        repeated = (real := os.path.realpath(parent)) in seen
        seen.add(real)
        folders[:] = [] if repeated else sorted(name for name in folders if not name.startswith("."))
        for name in [] if repeated else sorted(names):
            path = Path(parent, name)
            wanted = _suffix(path) in _DOCUMENT_SUFFIXES + _TEXT_SUFFIXES and name != "logs.txt"
            if wanted and not name.startswith(".") and path.is_file():
                yield path


def _gaps(snapshot: Snapshot) -> Iterator[str]:
    """Notes on what the dump seems to lack."""
    if not snapshot.pods:
        yield "The dump holds no pods, so every node looks empty."
    lost = [pod for pod in snapshot.pods.values() if pod.node_name not in snapshot.nodes and pod.node_name]
    if lost := [pod for pod in lost if not pod.finished]:
        yield f"The dump lacks the node of {len(lost)} pod{'s' * (len(lost) > 1)}, such as {lost[0].node_name}."
    if not snapshot.resource_claims and any(
        p.node_name and p.constraints.device_claims for p in snapshot.pods.values()
    ):
        yield f"Which devices are free is a guess. Add {_DRA_KINDS} to the dump."
    if not snapshot.csi_nodes and any(volume.driver for volume in snapshot.volumes.values()):
        yield "Add csinodes to the dump to have the nodes' limits on attached volumes checked."
