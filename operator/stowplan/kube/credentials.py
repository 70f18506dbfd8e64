"""The API server's address and our credentials, from a kubeconfig or the pod's service account."""

import os
import ssl
from pathlib import Path
from typing import Any

import aiohttp
import yaml
from kubernetes import client, config

from stowplan_optimizer.errors import InputError

_POD_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
# The official client does not validate a kubeconfig, so a malformed one can raise any of these.
_MALFORMED = (config.ConfigException, yaml.YAMLError, OSError, ValueError, TypeError, LookupError, AttributeError)


class Credentials:
    """Turns the official client's configuration into aiohttp sessions, for our own client and for kopf."""

    def __init__(self, configuration: Any, namespace: str) -> None:
        self._configuration = configuration
        self.namespace = namespace
        self.server: str = configuration.host.rstrip("/")

    def session(self, *middlewares: aiohttp.ClientMiddlewareType) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=self._tls(), limit=0, keepalive_timeout=60),
            proxy=self._configuration.proxy,
            headers={"User-Agent": "stowplan", "Accept": "application/json"},
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=["Accept-Encoding"],
            read_bufsize=2**18,
            middlewares=[self._authorize, *middlewares],
        )

    async def _authorize(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        """The token is looked up for each request, since tokens are rotated."""
        request.server_hostname = self._configuration.tls_server_name
        if header := self._configuration.get_api_key_with_prefix("BearerToken", alias="authorization"):
            request.headers["Authorization"] = header.strip()
        return await send(request)

    def _tls(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self._configuration.ssl_ca_cert)
            if self._configuration.cert_file:
                context.load_cert_chain(self._configuration.cert_file, self._configuration.key_file)
        except OSError as error:
            raise InputError(f"cannot use the kubeconfig's certificates: {error}") from error
        # Many clusters' own authorities lack the extensions that Python 3.13 began to insist on.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if not self._configuration.verify_ssl:
            context.check_hostname = False
            context.verify_mode = ssl.CERT_NONE
        return context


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
        return Credentials(configuration, _POD_NAMESPACE.read_text().strip())
    except (config.ConfigException, OSError) as error:
        raise InputError(f"cannot use the pod's service account: {error}") from error


def _from_kubeconfig(source: str, context: str | None) -> Credentials:
    if not any(Path(part).expanduser().is_file() for part in source.split(os.pathsep)):
        raise InputError(f"no kubeconfig at {source}")
    configuration = client.Configuration()
    configuration.host = ""
    try:
        merged = config.kube_config.KubeConfigMerger(source).config
        loader = config.kube_config.KubeConfigLoader(merged, active_context=context, config_base_path=None)
        loader.load_and_set(configuration)
        namespace = loader.current_context["context"].get("namespace") or "default"
    except _MALFORMED as error:
        raise InputError(f"cannot use the kubeconfig {source}: {' '.join(str(error).split())}") from error
    if not str(configuration.host).startswith(("https://", "http://")):
        raise InputError(f"the kubeconfig {source} names no server")
    return Credentials(configuration, namespace)
