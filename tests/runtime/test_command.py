import asyncio
import socket

import pytest
import yaml
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from click.testing import CliRunner

from stowplan.cli import main
from stowplan.kube.client import Api
from stowplan.kube.credentials import load_credentials
from stowplan_optimizer.errors import InputError


def kubeconfig(server="http://127.0.0.1:1"):
    contexts = [{"name": name, "context": {"cluster": "c", "user": name, "namespace": f"in-{name}"}} for name in "ab"]
    users = [{"name": name, "user": {"token": f"token-{name}"}} for name in "ab"]
    clusters = [{"name": "c", "cluster": {"server": server}}]
    return yaml.safe_dump({"current-context": "a", "contexts": contexts, "users": users, "clusters": clusters})


def test_the_context_gives_the_token_and_the_namespace(tmp_path):
    async def echo(request):
        return web.json_response(request.headers["Authorization"])

    async def sent(context):
        async with RawTestServer(echo) as server:
            (tmp_path / "config").write_text(kubeconfig(f"http://127.0.0.1:{server.port}"))
            credentials = load_credentials(tmp_path / "config", context)
            async with Api(credentials) as api:
                return await api.get("/"), credentials.namespace

    assert [asyncio.run(sent(each)) for each in (None, "b")] == [("Bearer token-a", "in-a"), ("Bearer token-b", "in-b")]


@pytest.mark.parametrize("text", ["", "[", "[]", "7", "contexts: 7", "\0", kubeconfig(server=""), kubeconfig()[:90]])
def test_an_unusable_kubeconfig_is_named_in_one_line(tmp_path, text):
    (tmp_path / "config").write_text(text)
    with pytest.raises(InputError, match=r"\A[^\n]*config[^\n]*\Z"):
        load_credentials(tmp_path / "config")


@pytest.mark.parametrize("address", ["8888", "host:", "host:99999"])
def test_a_bad_address_is_a_usage_error(address):
    result = CliRunner().invoke(main, ["run", "--metrics-address", address])
    assert (result.exit_code, "HOST:PORT" in result.output) == (2, True)


def test_an_address_in_use_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("stowplan.runtime.logs.configure", lambda *_: None)
    monkeypatch.setattr("sys.setswitchinterval", lambda _: None)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        (tmp_path / "config").write_text(kubeconfig(f"http://{address}"))
        result = CliRunner().invoke(main, ["run", f"--kubeconfig={tmp_path}/config", f"--extender-address={address}"])
    assert (result.exit_code, f"cannot listen on {address}" in result.output) == (2, True)
