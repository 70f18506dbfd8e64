"""Reading a whole cluster from an API server that stumbles."""

import asyncio

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from stowplan.kube import client
from stowplan.kube.live import read_cluster
from stowplan_optimizer.errors import InputError
from tests import builders as b
from tests.kube.test_credentials import write


def page(*names, more=""):
    response = web.json_response({"metadata": {"continue": more}, "items": [b.node(name) for name in names]})
    response.enable_compression()
    return response


def failure(status):
    return web.json_response({"message": "not now"}, status=status, headers={"Retry-After": "0"})


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Takes the replies to the lists of nodes, with None for a lost connection. Gives the nodes and the requests."""
    monkeypatch.setattr(client, "_FIRST_RETRY", 0)

    async def run(replies, cluster):
        async def answer(request):
            if request.path != "/api/v1/nodes":
                return page()
            requests.append(request)
            if (reply := replies.pop(0)) is None:
                request.transport.abort()
            return page() if reply is None else reply

        requests = []
        async with RawTestServer(answer) as server:
            path = write(tmp_path / "config", f"http://127.0.0.1:{server.port}", **cluster)
            return list((await asyncio.to_thread(read_cluster, path)).nodes), requests

    return lambda *replies, **cluster: asyncio.run(run(list(replies), cluster))


def test_only_the_page_that_failed_is_asked_for_again(read):
    nodes, requests = read(failure(503), page("a", more="1"), failure(500), None, None, page("b"))
    assert nodes == ["a", "b"]
    assert [each.query.get("continue") for each in requests] == [None, None, "1", "1", "1", "1"]


def test_a_list_that_expires_starts_again_and_forgets_what_it_had(read):
    assert read(page("deleted", more="1"), failure(410), page("a", more="2"), page("b"))[0] == ["a", "b"]


@pytest.mark.parametrize(("status", "tries"), [(503, 6), (410, 3), (401, 1)])
def test_a_lasting_failure_is_reported(read, status, tries):
    with pytest.raises(InputError, match=f"cannot list nodes: {status}: not now"):
        read(*(failure(status) for _ in range(tries)), page("a"))


@pytest.mark.parametrize(("disabled", "encoding"), [(False, "gzip"), (True, None)])
def test_gzip_is_asked_for_unless_the_kubeconfig_says_not_to(read, disabled, encoding):
    nodes, (request,) = read(page("a"), **{"disable-compression": disabled})
    assert (nodes, request.headers.get("Accept-Encoding")) == (["a"], encoding)
