"""Chooses the proxy for the API server as kubectl does. Python's own rules for NO_PROXY know no address ranges."""

import os
from ipaddress import ip_address, ip_network

from yarl import URL

from stowplan_optimizer.errors import InputError


def proxy_for(server: URL, configured: str = "") -> URL | None:
    """The kubeconfig's `proxy-url`, or else the environment's proxy, unless NO_PROXY exempts the server."""
    address = configured or _variable(f"{server.scheme}_proxy")
    exemptions = _variable("no_proxy").lower().split(",")
    exempt = is_loopback(server) or any(_exempts(each.strip(), server) for each in exemptions)
    if not address or (exempt and not configured):
        return None
    proxy = URL(address if "://" in address else f"http://{address}")
    if proxy.scheme not in ("http", "https"):
        raise InputError(f"a {proxy.scheme} proxy is not supported; go through `kubectl proxy`, or give a dump")
    return proxy


def is_loopback(server: URL) -> bool:
    return server.host == "localhost" or any(_within(server, network) for network in ("127.0.0.0/8", "::1"))


def _variable(name: str) -> str:
    return os.environ.get(name.upper()) or os.environ.get(name, "")


def _within(server: URL, network: str) -> bool | None:
    """Whether the server's address is in this range. None if the server has a name instead."""
    try:
        address = ip_address(server.host or "")
    except ValueError:
        return None
    try:
        return address in ip_network(network, strict=False)
    except ValueError:
        return False


def _exempts(entry: str, server: URL) -> bool:
    """An entry is `*`, an address range, or an address or domain with an optional port."""
    if entry == "*" or _within(server, entry):
        return True
    host = entry.removesuffix(f":{server.port}")
    if (within := _within(server, host.strip("[]"))) is not None:
        return within
    domain = host.removeprefix("*") if host.startswith("*.") else host
    # A leading dot leaves out the domain itself.
    name = server.raw_host or ""
    return bool(domain) and (name.endswith(domain) if domain[0] == "." else f".{name}".endswith(f".{domain}"))
