"""What a real Prometheus cannot be made to do: ask for a token, stall, or answer nonsense."""

import asyncio

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from stowplan.kube.prometheus import Prometheus, PrometheusError
from stowplan_optimizer.errors import InputError


def ask(handler, **options):
    async def run():
        app = web.Application()
        app.router.add_post("/prefix/api/v1/query_range", handler)
        async with Server(app) as server, Prometheus(str(server.make_url("/prefix/")), **options) as prometheus:
            return await prometheus.query_range("up", 0, 60, 60)

    return asyncio.run(run())


def test_the_token_is_sent_and_values_that_are_not_finite_are_gaps(tmp_path):
    async def handler(request):
        assert request.headers["Authorization"] == "Bearer secret"
        return web.json_response({"status": "success", "data": {"result": [{"values": [[0, "NaN"], [60, "1.5"]]}]}})

    (tmp_path / "token").write_text("secret\n")
    assert ask(handler, token_file=tmp_path / "token") == {60: 1.5}


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        ({"text": "<html>", "status": 401}, "status 401"),
        ({"status": 307, "headers": {"Location": "/elsewhere"}}, "status 307"),
        ({"text": '{"status": "error", "error": "too many samples"}', "status": 422}, "too many samples"),
        ({"text": " " * (2**24 + 1)}, "too large"),
        (None, "timed out"),
    ],
)
def test_a_failure_is_one_line(reply, message):
    async def handler(request):
        await asyncio.sleep(0 if reply else 0.3)
        return web.Response(**reply or {})

    with pytest.raises(PrometheusError, match=message):
        ask(handler, timeout=30 if reply else 0.05)


def test_bad_settings_are_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="must look like"):
        Prometheus("localhost:9090")
    with pytest.raises(InputError, match="certificate authority"):
        Prometheus("https://127.0.0.1", ca_file=tmp_path / "gone")
