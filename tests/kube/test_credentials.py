"""Stowplan reaches the cluster that kubectl reaches, as the same user. Every server here is a mock on loopback."""

import asyncio
import base64
import json
import os
import ssl
import subprocess
import sys

import pytest
import yaml
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from yarl import URL

from stowplan.kube.client import Api, ApiError
from stowplan.kube.credentials import load_credentials
from stowplan.kube.proxies import proxy_for
from stowplan_optimizer.errors import InputError

PLUGIN = """
import json, os, pathlib, sys
folder = pathlib.Path(sys.argv[1])
with (folder / "runs").open("a") as runs:
    print(os.environ["KUBERNETES_EXEC_INFO"], file=runs)
print(json.dumps({"status": json.loads((folder / "status").read_text())}))
"""


def write(path, server="https://127.0.0.1:1", user=None, name="c", current=True, **cluster):
    config = {
        "current-context": name if current else "",
        "contexts": [{"name": name, "context": {"cluster": name, "user": name}}],
        "clusters": [{"name": name, "cluster": {"server": server, **cluster}}],
        "users": [{"name": name, "user": user}],
    }
    path.parent.mkdir(exist_ok=True)
    path.write_text(yaml.safe_dump(config))
    return path


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    """A root, an intermediate authority, and what that signs: a server's certificate and two clients'."""
    folder = tmp_path_factory.mktemp("pki")
    for name, issuer in {"root": None, "middle": "root", "server": "middle", "ann": "middle", "bob": "middle"}.items():
        command = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
        command += f" -keyout {name}.key -out {name}.crt -addext subjectAltName=IP:127.0.0.1"
        command += f" -CA {issuer}.crt -CAkey {issuer}.key" if issuer else ""
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture
def connect(pki, tmp_path):
    """Runs `scenario(api)` against a TLS server that echoes who is asking, and answers /refused with 401."""

    async def echo(request):
        certificate = request.transport.get_extra_info("peercert")
        seen = {name: request.headers.getall(name) for name in request.headers if name.startswith(("Auth", "Imp"))}
        seen |= {"certificate": certificate["subject"][0][0][1]} if certificate else {}
        return web.json_response(seen, status=401 if request.path == "/refused" else 200)

    async def run(user, scenario=lambda api: api.get("/"), authority="middle", **cluster):
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(pki / "server.crt", pki / "server.key")
        tls.load_verify_locations(cadata=(pki / "root.crt").read_text() + (pki / "middle.crt").read_text())
        tls.verify_mode = ssl.CERT_OPTIONAL
        server = RawTestServer(echo)
        await server.start_server(ssl=tls)
        cluster["certificate-authority"] = str(pki / f"{authority}.crt")
        try:
            path = write(tmp_path / "config", f"https://127.0.0.1:{server.port}", user, **cluster)
            async with Api(load_credentials(path)) as api:
                return await scenario(api)
        finally:
            await server.close()

    return run


def plugin(folder, **status):
    (folder / "status").write_text(json.dumps(status))
    arguments = ["-S", "-c", PLUGIN, str(folder)]
    return {"command": sys.executable, "args": arguments, "env": None, "apiVersion": "client.authentication.k8s.io/v1"}


def test_the_first_file_of_kubeconfig_wins(tmp_path, monkeypatch):
    files = [
        tmp_path / "missing",
        write(tmp_path / "bare", "https://127.0.0.1:1", name="production", current=False),
        write(tmp_path / "staging", "https://127.0.0.1:2", name="staging"),
        write(tmp_path / "production", "https://127.0.0.1:3", name="production"),
    ]
    monkeypatch.setenv("KUBECONFIG", os.pathsep.join(["", *map(str, files)]))
    assert load_credentials().server == "https://127.0.0.1:2"
    assert load_credentials(context="production").server == "https://127.0.0.1:1"
    assert load_credentials(files[3]).server == "https://127.0.0.1:3"


def test_an_intermediate_authority_is_trusted_and_another_is_not(connect):
    assert asyncio.run(connect({"token": "t"})) == {"Authorization": ["Bearer t"]}
    with pytest.raises(ApiError, match="CERTIFICATE_VERIFY_FAILED"):
        asyncio.run(connect({"token": "t"}, authority="ann"))


def test_impersonation_and_a_client_certificate(connect, pki):
    user = {"as": "viewer", "as-uid": "7", "as-groups": ["a", "b"], "as-user-extra": {"example.com/team": ["x"]}}
    key = base64.b64encode((pki / "ann.key").read_bytes()).decode()
    assert asyncio.run(connect(user | {"client-certificate": str(pki / "ann.crt"), "client-key-data": key})) == {
        "Impersonate-User": ["viewer"],
        "Impersonate-Uid": ["7"],
        "Impersonate-Group": ["a", "b"],
        "Impersonate-Extra-example.com%2Fteam": ["x"],
        "certificate": "ann",
    }


def test_a_password_and_an_oidc_token(connect):
    assert asyncio.run(connect({"username": "a", "password": "b"})) == {"Authorization": ["Basic YTpi"]}
    oidc = {"auth-provider": {"name": "oidc", "config": {"id-token": "e30.e30.e30"}}}
    assert asyncio.run(connect(oidc)) == {"Authorization": ["Bearer e30.e30.e30"]}


def test_a_token_file_beside_the_kubeconfig_is_read_again(connect, tmp_path):
    async def rotate(api):
        sent = []
        for text in ("one\n", "two\n", ""):
            (tmp_path / "token").write_text(text)
            sent += (await api.get("/"))["Authorization"]
        return sent

    (tmp_path / "token").write_text("one\n")
    assert asyncio.run(connect({"tokenFile": "token"}, rotate)) == ["Bearer one", "Bearer two", "Bearer two"]


def test_an_exec_plugin_runs_once_and_again_after_a_refusal(connect, tmp_path):
    async def ask(api):
        first = [await api.get("/") for _ in range(3)]
        plugin(tmp_path, token="two")
        with pytest.raises(ApiError):
            await api.get("/refused")
        return first + await asyncio.gather(*(api.get("/") for _ in range(3)))

    sent = asyncio.run(connect({"exec": plugin(tmp_path, token="one") | {"provideClusterInfo": True}}, ask))
    assert [each["Authorization"] for each in sent] == [["Bearer one"]] * 3 + [["Bearer two"]] * 3
    first, _ = map(json.loads, (tmp_path / "runs").read_text().splitlines())
    assert first["spec"]["cluster"].keys() == {"server", "certificate-authority-data"}


def test_an_expired_certificate_of_a_plugin_is_replaced_or_the_request_is_not_sent(connect, tmp_path, pki):
    def expired(name):
        pair = {"clientCertificateData": f"{name}.crt", "clientKeyData": f"{name}.key"}
        texts = {field: (pki / file).read_text() for field, file in pair.items()}
        return plugin(tmp_path, expirationTimestamp="2020-01-01T00:00:00Z", **texts)

    async def ask(api):
        assert await api.get("/") == {"certificate": "ann"}
        expired("bob")
        assert await api.get("/") == {"certificate": "bob"}
        plugin(tmp_path)
        await api.get("/")

    with pytest.raises(ApiError, match="neither a token nor a certificate"):
        asyncio.run(connect({"exec": expired("ann")}, ask))


@pytest.mark.parametrize(
    ("user", "words"),
    [
        (
            {"exec": {"command": "./gone", "apiVersion": "v1", "installHint": "Install it."}},
            "/gone: No such.*Install it",
        ),
        ({"exec": {"command": "false", "apiVersion": "v1"}}, "exit status 1"),
        ({"exec": {"command": "true", "apiVersion": "v1"}}, "printed no ExecCredential"),
        ({"auth-provider": {"name": "azure"}}, "auth-provider gave no token"),
        ({"tokenFile": "gone"}, "No such file"),
        ({"as-groups": ["admins"]}, "no `as`"),
        ({"client-certificate-data": "AAAA"}, "client certificate"),
        ({"token": ["t"]}, "user 'c' is malformed"),
    ],
)
def test_a_user_who_cannot_log_in_is_never_anonymous(tmp_path, user, words):
    with pytest.raises(InputError, match=words):
        load_credentials(write(tmp_path / "config", user=user))


def test_a_syntax_error_quotes_no_secret(tmp_path):
    (tmp_path / "config").write_text("users:\n- user: {token: hunter2: x: [\n")
    with pytest.raises(InputError, match="line 2") as raised:
        load_credentials(tmp_path / "config")
    assert "hunter2" not in str(raised.value)


def test_the_proxy_of_the_kubeconfig_is_used(connect):
    async def ask():
        async def refuse(reader, writer):
            asked.append(await reader.readuntil(b"\r\n\r\n"))
            writer.write(b"HTTP/1.1 403 Forbidden\r\n\r\n")
            writer.close()

        async with await asyncio.start_server(refuse, "127.0.0.1") as proxy:
            await connect({"token": "secret"}, **{"proxy-url": f"http://127.0.0.1:{proxy.sockets[0].getsockname()[1]}"})

    asked = []
    with pytest.raises(ApiError, match="403"):
        asyncio.run(ask())
    assert asked[0].startswith(b"CONNECT 127.0.0.1:")
    assert b"secret" not in asked[0]


@pytest.mark.parametrize(
    ("host", "no_proxy", "direct"),
    [
        ("api.corp.example", "", False),
        ("api.corp.example", "other, Corp.example", True),
        ("api.corp.example", "*.corp.example", True),
        ("api.corp.example", "orp.example", False),
        ("corp.example", ".corp.example", False),
        ("corp.example:6443", "corp.example:6443", True),
        ("corp.example:6443", "corp.example:443", False),
        ("192.0.2.7", "192.0.2.0/24", True),
        ("192.0.2.7", "192.0.3.0/24,2.7", False),
        ("[2001:db8::1]", "[2001:db8::1]:443", True),
        ("[2001:db8::1]", "2001:db8::/32", True),
        ("corp.example", "*", True),
        ("127.0.0.1", "", True),
    ],
)
def test_no_proxy_is_read_as_go_reads_it(monkeypatch, host, no_proxy, direct):
    """This only chooses a proxy. Nothing is dialled."""
    monkeypatch.setattr(os, "environ", {"HTTPS_PROXY": "127.0.0.1:1", "no_proxy": no_proxy})
    assert proxy_for(URL(f"https://{host}")) == (None if direct else URL("http://127.0.0.1:1"))


def test_a_socks_proxy_is_refused(tmp_path):
    with pytest.raises(InputError, match="socks5 proxy is not supported"):
        load_credentials(write(tmp_path / "config", **{"proxy-url": "socks5://127.0.0.1:1"}))
