"""The API server's address and our credentials, from a kubeconfig or the pod's service account."""

import os
import ssl
import tempfile
from http import HTTPStatus
from pathlib import Path
from urllib.parse import quote

import aiohttp
from kubernetes import client, config
from yarl import URL

from stowplan.kube.kubeconfig import Cluster, Context, User, pem, read_context
from stowplan.kube.logins import Credential, Login, OfficialLogin, log_in
from stowplan.kube.proxies import is_loopback, proxy_for
from stowplan_optimizer.errors import InputError

_POD_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")


class LoginError(aiohttp.ClientConnectionError):
    """The credentials could not be renewed, so the request was not sent."""


class Credentials:
    """Makes aiohttp sessions that reach the cluster as the context's user, for our own client and for kopf."""

    def __init__(self, context: Context, login: Login | None = None) -> None:
        cluster = self._cluster = context.cluster
        if not cluster.server.startswith(("https://", "http://")):
            raise InputError("it names no server that starts with https://")
        self.namespace = context.namespace
        self.server = cluster.server.rstrip("/")
        url = URL(self.server)
        self._proxy = proxy_for(url, cluster.proxy_url)
        self._impersonation = _impersonation(context.user)
        private = url.scheme == "https" or is_loopback(url)  # No secret crosses a network in the clear.
        self._login = login or (log_in(context.user, cluster) if private else Login(Credential()))
        self._tls(self._login.last)  # Reports a bad certificate now, and not at the first request.

    def session(self, *middlewares: aiohttp.ClientMiddlewareType, gzip: bool = False) -> aiohttp.ClientSession:
        login, shown = self._login, self._login.last
        tls = self._tls(shown)

        async def authorize(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
            nonlocal shown
            try:
                credential = await login.credential()
                if credential.certificate != shown.certificate:
                    _load_certificate(tls, shown := credential)
            except InputError as error:
                raise LoginError(str(error)) from None
            request.server_hostname = self._cluster.tls_server_name or None
            request.headers.extend(self._impersonation)
            if credential.header:
                request.headers["Authorization"] = credential.header
            response = await send(request)
            if response.status == HTTPStatus.UNAUTHORIZED:
                login.refused(credential)
            return response

        # A connection that was kept open would go on showing a certificate that has been replaced.
        keep_open = None if login.renews_certificate else 60
        encoding = {"Accept-Encoding": "gzip"} if gzip and not self._cluster.disable_compression else {}
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=tls, limit=0, keepalive_timeout=keep_open, force_close=not keep_open),
            proxy=self._proxy,
            headers={"User-Agent": "stowplan", "Accept": "application/json"} | encoding,
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=["Accept-Encoding"],
            read_bufsize=2**18,
            middlewares=[authorize, *middlewares],
        )

    def _tls(self, credential: Credential) -> ssl.SSLContext:
        authority = pem(self._cluster.certificate_authority_data, self._cluster.certificate_authority)
        try:
            context = ssl.create_default_context(cadata=authority.decode("ascii", "ignore") or None)
        except ssl.SSLError as error:
            raise InputError(f"the certificate authority cannot be read: {error}") from None
        # Many clusters' own authorities lack the extensions that Python 3.13 began to insist on. And, as in Go, the
        # authority may be an intermediate certificate.
        context.verify_flags = context.verify_flags & ~ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        if self._cluster.insecure_skip_tls_verify:
            context.check_hostname = False
            context.verify_mode = ssl.CERT_NONE
        if credential.certificate:
            _load_certificate(context, credential)
        return context


def _load_certificate(context: ssl.SSLContext, credential: Credential) -> None:
    with tempfile.TemporaryDirectory() as folder:  # Python loads keys only from files. Only we can read this folder.
        (path := Path(folder, "client.pem")).write_bytes(credential.certificate)
        try:
            context.load_cert_chain(path)
        except ssl.SSLError as error:
            raise InputError(f"the client certificate and its key cannot be read: {error}") from None


def _impersonation(user: User) -> list[tuple[str, str]]:
    headers = [("Impersonate-Uid", user.as_uid)] if user.as_uid else []
    headers += [("Impersonate-Group", group) for group in user.as_groups]
    for key, values in user.as_user_extra.items():
        headers += [(f"Impersonate-Extra-{quote(key, safe='')}", value) for value in values]
    if headers and not user.as_user:
        raise InputError("its user has as-uid, as-groups or as-user-extra, but no `as`")
    return [("Impersonate-User", user.as_user), *headers] if user.as_user else []


def load_credentials(kubeconfig: str | Path | None = None, context: str | None = None) -> Credentials:
    """Look where kubectl does: the given file, $KUBECONFIG, ~/.kube/config, and last the service account."""
    source = str(kubeconfig or os.environ.get("KUBECONFIG") or "")
    default = Path("~/.kube/config").expanduser()
    if not source and not context and not default.exists() and "KUBERNETES_SERVICE_HOST" in os.environ:
        return _in_cluster()
    return _from_kubeconfig(source or str(default), context)


def _in_cluster() -> Credentials:
    configuration = client.Configuration()
    try:
        config.load_incluster_config(configuration)
        cluster = Cluster(configuration.host, certificate_authority=configuration.ssl_ca_cert)
        return Credentials(Context(cluster, User(), _POD_NAMESPACE.read_text().strip()), OfficialLogin(configuration))
    except (config.ConfigException, OSError, ValueError) as error:
        raise InputError(f"cannot use the pod's service account: {error}") from error


def _from_kubeconfig(source: str, context: str | None) -> Credentials:
    named = [Path(part).expanduser() for part in source.split(os.pathsep) if part]
    if not (paths := [path for path in named if path.exists()]):
        raise InputError(f"no kubeconfig at {source}")
    try:
        return Credentials(read_context(paths, context))
    except (InputError, OSError, ValueError) as error:
        raise InputError(f"cannot use the kubeconfig {source}: {' '.join(str(error).split())}") from None
