"""The ways in which a kubeconfig's user, or a pod, proves who it is: fixed secrets, token files and exec plugins."""

import asyncio
import base64
import os
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import msgspec
from kubernetes import client, config

from stowplan.kube.kubeconfig import Cluster, Exec, User, pem
from stowplan_optimizer.errors import InputError

_PLUGIN_SECONDS = 300  # Long enough to log in through a browser.


@dataclass(frozen=True)
class Credential:
    """What a request shows: an Authorization header, a client certificate with its key as PEM, or both."""

    header: str = field(default="", repr=False)
    certificate: bytes = field(default=b"", repr=False)


class Login:
    """A credential that never changes. Subclasses renew theirs."""

    renews_certificate = False

    def __init__(self, credential: Credential) -> None:
        self.last = credential

    async def credential(self) -> Credential:
        """Raises InputError if the credential cannot be renewed."""
        return self.last

    def refused(self, credential: Credential) -> None:
        """The server has answered this credential with 401."""


class _TokenFile(Login):
    """Reads the file for each request, since tokens are rotated. While it is missing or empty, the last token holds."""

    def __init__(self, path: str, token: str, certificate: bytes) -> None:
        self._path = Path(path)
        if not (token := token or self._read()):
            raise InputError(f"the token file {path} is empty")
        super().__init__(Credential(f"Bearer {token}", certificate))

    def _read(self) -> str:
        return self._path.read_text(encoding="utf-8-sig").strip()

    async def credential(self) -> Credential:
        with suppress(OSError, UnicodeError):
            if token := self._read():
                self.last = Credential(f"Bearer {token}", self.last.certificate)
        return self.last


class OfficialLogin(Login):
    """A token that the official client finds and refreshes: a service account's, or an `auth-provider`'s."""

    def __init__(self, configuration: Any, certificate: bytes = b"") -> None:
        self._configuration, self._certificate = configuration, certificate
        super().__init__(self._current())

    def _current(self) -> Credential:
        if not (header := self._configuration.get_api_key_with_prefix("BearerToken", alias="authorization")):
            raise InputError("the auth-provider gave no token; use an exec plugin in its place")
        return Credential(header.strip(), self._certificate)

    async def credential(self) -> Credential:
        return self._current()


class _ExecStatus(msgspec.Struct, rename="camel"):
    token: str = ""
    client_certificate_data: str = ""
    client_key_data: str = ""
    expiration_timestamp: Annotated[datetime, msgspec.Meta(tz=True)] | None = None


class _ExecCredential(msgspec.Struct):
    status: _ExecStatus


class _ExecPlugin(Login):
    """As in client-go, the plugin runs again only once its answer has expired or has been refused."""

    def __init__(self, plugin: Exec, cluster: Cluster) -> None:
        self._plugin, self._cluster = plugin, cluster
        self._lock = threading.Lock()  # kopf asks from a thread of its own.
        self._expires: datetime | None = None
        super().__init__(self._run())
        self.renews_certificate = bool(self.last.certificate)

    async def credential(self) -> Credential:
        if self._expires and self._expires <= datetime.now(UTC):
            await asyncio.to_thread(self._renew, self.last)
        return self.last

    def refused(self, credential: Credential) -> None:
        if credential is self.last:
            self._expires = datetime.now(UTC)

    def _renew(self, stale: Credential) -> None:
        with self._lock:
            if self.last is stale:
                self.last = self._run()

    def _run(self) -> Credential:
        plugin, name = self._plugin, f"the exec plugin {self._plugin.command}"
        interactive = plugin.interactive_mode != "Never" and sys.stdin is not None and sys.stdin.isatty()
        if plugin.interactive_mode == "Always" and not interactive:
            raise InputError(f"{name} needs a terminal")
        spec = {"interactive": interactive} | ({"cluster": self._cluster_info()} if plugin.provide_cluster_info else {})
        info = msgspec.json.encode({"kind": "ExecCredential", "apiVersion": plugin.api_version, "spec": spec})
        variables = {each.name: each.value for each in plugin.env} | {"KUBERNETES_EXEC_INFO": info.decode()}
        try:
            done = subprocess.run(
                [plugin.command, *plugin.args],
                env=os.environ | variables,
                stdin=None if interactive else subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                timeout=_PLUGIN_SECONDS,
            )
            if done.returncode:
                raise InputError(f"{name} failed with exit status {done.returncode}")
            status = msgspec.json.decode(done.stdout, type=_ExecCredential).status
        except OSError as error:
            raise InputError(f"cannot run {name}: {error.strerror}. {plugin.install_hint}".strip()) from None
        except subprocess.TimeoutExpired:
            raise InputError(f"{name} gave no answer in {_PLUGIN_SECONDS} seconds") from None
        except msgspec.DecodeError as error:
            raise InputError(f"{name} printed no ExecCredential: {error}") from None
        certificate = _joined(status.client_certificate_data.encode(), status.client_key_data.encode())
        if not (status.token or certificate):
            raise InputError(f"{name} gave neither a token nor a certificate")
        self._expires = status.expiration_timestamp
        return Credential(status.token and f"Bearer {status.token}", certificate)

    def _cluster_info(self) -> dict[str, Any]:
        info: dict[str, Any] = msgspec.to_builtins(self._cluster)
        if path := info.pop("certificate-authority", None):
            info.setdefault("certificate-authority-data", base64.b64encode(pem("", path)).decode())
        for each in info.pop("extensions", ()):
            if each.get("name") == "client.authentication.k8s.io/exec":
                info["config"] = each.get("extension")
        return info


def _joined(certificate: bytes, key: bytes) -> bytes:
    return certificate and certificate + b"\n" + key


def log_in(user: User, cluster: Cluster) -> Login:
    """As in client-go, a token, a password or a certificate is used in preference to an exec plugin."""
    certificate = _joined(
        pem(user.client_certificate_data, user.client_certificate), pem(user.client_key_data, user.client_key)
    )
    if user.username and (user.token or user.token_file):
        raise InputError("its user has both a token and a password")
    if user.token_file:
        return _TokenFile(user.token_file, user.token, certificate)
    if user.token:
        return Login(Credential(f"Bearer {user.token.strip()}", certificate))
    if user.username:
        return Login(
            Credential(f"Basic {base64.b64encode(f'{user.username}:{user.password}'.encode()).decode()}", certificate)
        )
    if user.auth_provider:
        return OfficialLogin(_with_auth_provider(user.auth_provider), certificate)
    if user.exec and not certificate:
        return _ExecPlugin(user.exec, cluster)
    return Login(Credential("", certificate))


def _with_auth_provider(provider: dict[str, Any]) -> Any:
    entries = {"context": {"cluster": "only", "user": "only"}, "cluster": {}, "user": {"auth-provider": provider}}
    document = {f"{kind}s": [{"name": "only", kind: entry}] for kind, entry in entries.items()}
    configuration = client.Configuration()
    try:
        config.load_kube_config_from_dict(document, "only", configuration, persist_config=False)
    except Exception as error:  # The official client validates nothing, and passes on its own libraries' errors.
        raise InputError(f"the auth-provider {provider.get('name')} failed: {error}") from None
    return configuration
