"""What a real Prometheus cannot be made to do: ask for a token, stall, or answer nonsense."""

import asyncio
import json
import subprocess
import sys

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from stowplan.groups.forecast.queries import SeveralClustersError, matcher
from stowplan.kube.prometheus import Prometheus, PrometheusError
from stowplan_optimizer.errors import InputError
from tests import builders as b


def ask(handler, question=lambda prometheus: prometheus.query_range("up", 0, 60, 60), **options):
    async def run():
        app = web.Application()
        app.router.add_post("/prefix/api/v1/query_range", handler)
        async with Server(app) as server, Prometheus(str(server.make_url("/prefix/")), **options) as prometheus:
            return await question(prometheus)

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
    for header in ("secret", "A: b\r\nC: secret", ": secret"):
        with pytest.raises(InputError, match=r"must look like 'X-Scope-OrgID: team-a'$"):
            Prometheus("https://127.0.0.1", headers=[header])
    with pytest.raises(InputError, match="only one"):
        Prometheus("https://127.0.0.1", headers=["Authorization: Basic x"], token_file="token")


def test_a_matcher_is_one_matcher_with_or_without_quotes():
    assert matcher("cluster=prod-1") == matcher(' cluster = "prod-1" ') == 'cluster="prod-1"'
    assert matcher(r"zone!~a\.b") == r'zone!~"a\\.b"'
    assert matcher(r'a="\"} or up{"') == r'a="\"} or up{"'
    for text in ("prod", "cluster=", "a=b,c=d", 'a="b",c="d"', 'a="b"} or up{c="d"', "a=='b'"):
        with pytest.raises(InputError, match="one label matcher"):
            matcher(text)


def reply(*labels, **fields):
    result = [{"metric": each, "values": [[0, "1"]]} for each in labels]
    return web.json_response({"status": "success", "data": {"result": result}, **fields})


@pytest.mark.parametrize("answers", [[[{"cluster": "a"}], [{"cluster": "b"}]], [[{}], [{}, {"cluster": "b"}]]])
def test_clusters_are_told_apart_across_queries_and_from_series_with_no_label(answers):
    async def handler(request):
        return reply(*answers.pop(0))

    async def twice(prometheus):
        assert await prometheus.query_range("up", 0, 60, 60) == {0: 1}
        await prometheus.query_range("up", 0, 60, 60)

    with pytest.raises(SeveralClustersError, match="--prometheus-match cluster=NAME"):
        ask(handler, twice)


def test_a_query_of_many_series_is_asked_for_in_parts_from_the_start():
    async def handler(request):
        form = await request.post()
        asked.append((int(form["start"]), int(form["end"])))
        return reply()

    asked = []
    ask(handler, lambda prometheus: prometheus.query_range("up", 1, 1200, 1, series=50_000))
    assert asked == [(1, 500), (501, 1000), (1001, 1200)]


def test_a_plan_sends_the_header_and_the_matcher_and_shows_warnings(tmp_path):
    async def handler(request):
        seen.append((request.headers["X-Scope-OrgID"], ',cluster="prod"}' in (await request.post())["query"]))
        return reply(warnings=["store a is down"], isPartial=True)

    async def plan(prometheus):
        flags = ["--prometheus-header=X-Scope-OrgID: team-a", "--prometheus-match=cluster=prod"]
        command = ["plan", str(dump), "-o", "json", f"--prometheus-url={prometheus._url}", *flags]
        return await asyncio.to_thread(subprocess.check_output, [sys.executable, "-m", "stowplan", *command])

    seen, spec = [], {"components": [{"name": "main", "selector": b.selector("web"), "demand": {"learned": True}}]}
    service = b.resource("stowplan.dev/v1alpha1", "ElasticService", "web", "default", spec=spec)
    (dump := tmp_path / "dump.json").write_text(json.dumps(b.dump([b.node("n"), b.pod("p", "n", app="web"), service])))
    notes = json.loads(ask(handler, plan))["notes"]
    assert seen == [("team-a", True)] * 4
    warned = [note.partition("It warned: ")[2] for note in notes if "It warned" in note]
    assert warned == ["store a is down", "the response is partial"]
