"""Reads and merges kubeconfig files as kubectl does. In the official Python client the last file wins."""

import base64
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

import msgspec

from stowplan_optimizer.documents import read_utf8, split_documents
from stowplan_optimizer.errors import InputError

_PATHS = ("certificate-authority", "client-certificate", "client-key", "tokenFile")
_Entry = TypeVar("_Entry")


class Cluster(msgspec.Struct, rename="kebab", omit_defaults=True):
    server: str = ""
    tls_server_name: str = ""
    insecure_skip_tls_verify: bool = False
    certificate_authority: str = ""
    certificate_authority_data: str = ""
    proxy_url: str = ""
    disable_compression: bool = False
    extensions: list[dict[str, Any]] = []


class _Variable(msgspec.Struct):
    name: str
    value: str = ""


class Exec(msgspec.Struct, rename="camel"):
    command: str
    api_version: str
    args: list[str] = []
    env: list[_Variable] = []
    install_hint: str = ""
    provide_cluster_info: bool = False
    interactive_mode: Literal["Never", "IfAvailable", "Always"] = "IfAvailable"


class User(msgspec.Struct, rename="kebab"):
    token: str = ""
    token_file: str = msgspec.field(default="", name="tokenFile")
    username: str = ""
    password: str = ""
    client_certificate: str = ""
    client_certificate_data: str = ""
    client_key: str = ""
    client_key_data: str = ""
    exec: Exec | None = None
    auth_provider: dict[str, Any] | None = None
    as_user: str = msgspec.field(default="", name="as")
    as_uid: str = ""
    as_groups: list[str] = []
    as_user_extra: dict[str, list[str]] = {}


class _Context(msgspec.Struct):
    cluster: str = ""
    user: str = ""
    namespace: str = ""


class _File(msgspec.Struct, rename="kebab"):
    current_context: str = ""
    contexts: list[dict[str, Any]] = []
    clusters: list[dict[str, Any]] = []
    users: list[dict[str, Any]] = []


@dataclass(frozen=True)
class Context:
    cluster: Cluster
    user: User
    namespace: str


def read_context(paths: Sequence[Path], name: str | None) -> Context:
    """The named context, or the current one. The first file that sets a value, or defines a name, wins."""
    files = {path: _read(path) for path in paths}
    name = name or next((file.current_context for file in files.values() if file.current_context), None)
    if not name:
        raise InputError("it has no current-context; give --context")
    context = _entry(files, "context", name, _Context)
    user = _entry(files, "user", context.user, User) if context.user else User()
    return Context(_entry(files, "cluster", context.cluster, Cluster), user, context.namespace or "default")


def _read(path: Path) -> _File:
    try:
        document = next(split_documents(read_utf8(path)), b"{}")  # kubectl reads only the first.
        return msgspec.convert(_without_nulls(msgspec.json.decode(document)), _File)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name}: {error}") from None


def _without_nulls(value: Any) -> Any:
    """kubectl writes an empty list as null."""
    if isinstance(value, dict):
        return {key: _without_nulls(each) for key, each in value.items() if each is not None}
    return [_without_nulls(each) for each in value] if isinstance(value, list) else value


def _entry(files: dict[Path, _File], kind: str, name: str, model: type[_Entry]) -> _Entry:
    for path, file in files.items():
        found = [each.get(kind, {}) for each in getattr(file, f"{kind}s") if each.get("name") == name]
        if len(found) > 1:
            raise InputError(f"{path.name} has the {kind} {name!r} twice")
        if found:
            try:
                return msgspec.convert(_anchored(found[0], path.absolute().parent), model)
            except (msgspec.ValidationError, TypeError, AttributeError) as error:
                raise InputError(f"the {kind} {name!r} is malformed: {error}") from None
    raise InputError(f"it has no {kind} {name!r}")


def _anchored(entry: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A relative path starts from the file that holds it. A bare command is looked for on the PATH."""
    entry = entry | {key: str(folder / entry[key]) for key in _PATHS if entry.get(key)}
    if os.sep in (command := entry.get("exec", {}).get("command", "")):
        entry["exec"] = entry["exec"] | {"command": str(folder / command)}
    return entry


def pem(data: str, path: str) -> bytes:
    """A certificate or key, which a kubeconfig holds in base64 or names as a file. Empty if it does neither."""
    return base64.b64decode(data) if data or not path else Path(path).read_bytes()
