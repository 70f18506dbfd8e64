"""Whatever is posted to the extender gets an answer or a 4xx."""

import asyncio
import copy
import json
import random

import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from stowplan.extender import server
from stowplan.extender.protocol import NO_LEADER, Verbs
from tests import builders as b

POD = b.pod("p")
VICTIMS = {"n1": {"Pods": [{"UID": "u"}], "NumPDBViolations": 1}}
REQUESTS = [
    ("filter", {"Pod": POD, "Nodes": None, "NodeNames": ["n1", "n2"]}),
    ("filter", {"Pod": POD, "Nodes": {"items": [b.node("n1")]}, "NodeNames": None}),
    ("prioritize", {"Pod": POD, "NodeNames": ["n1"]}),
    ("preempt", {"Pod": POD, "NodeNameToMetaVictims": VICTIMS}),
    ("preempt", {"Pod": POD, "NodeNameToVictims": {"n1": {"Pods": [b.pod("victim")], "NumPDBViolations": 0}}}),
    ("bind", {"PodName": "p", "PodNamespace": "default", "PodUID": "u", "Node": "n1"}),
]
ODD_VALUES = [None, True, -1, 1e400, 2**80, "", "x" * 300, "\ud800", [], [None], {}, {"items": 3}]


def replies(requests, token=None, headers=None):
    async def ask():
        application = web.Application()
        application.add_routes(server.routes(lambda: Verbs("stowplan"), token=token))
        async with TestClient(TestServer(application)) as client:
            answers = []
            for verb, body in requests:
                data = json.dumps(body, separators=(",", ":")) if isinstance(body, dict) else body
                async with client.post(f"/{verb}", data=data, headers=headers) as reply:
                    answers.append(await reply.json(encoding="latin-1") if reply.status == 200 else reply.status)
            return answers

    return asyncio.run(ask())


def test_another_schedulers_pod_passes_through_in_the_form_it_came_in():
    by_name, whole, scores, meta, full, binding = replies(REQUESTS)
    assert (by_name["NodeNames"], by_name["Error"]) == (["n1", "n2"], "")
    assert (whole["Nodes"], whole["NodeNames"]) == ({"items": [b.node("n1")]}, None)
    assert scores == [{"Host": "n1", "Score": 0}]
    assert meta == {"NodeNameToMetaVictims": VICTIMS}
    assert full["NodeNameToMetaVictims"]["n1"]["Pods"] == [{"UID": "default-victim"}]
    assert binding == {"Error": NO_LEADER}


def test_with_no_leader_our_pod_is_neither_placed_nor_preempted_for():
    ours = {"Pod": b.pod("p", schedulerName="stowplan")}
    filtered, preempted = replies([(verb, body | ours) for verb, body in (REQUESTS[0], REQUESTS[3])])
    assert (filtered["Error"], preempted["NodeNameToMetaVictims"]) == (NO_LEADER, {})


@pytest.mark.parametrize(
    ("headers", "refusal"),
    [({}, 401), ({"Authorization": "Bearer é"}, 401), ({"Authorization": "Bearer t", "Origin": "null"}, 403)],
)
def test_callers_without_the_token_and_web_pages_are_refused(headers, refusal):
    assert replies(REQUESTS[:1], "t", headers) == [refusal]


def test_a_body_of_unstated_length_is_read_whole_up_to_the_limit():
    names = [f"node-{i}" for i in range(200_000)]
    text = json.dumps({"Pod": POD, "NodeNames": names}).encode()

    async def padded_to(size):
        yield text
        yield b" " * (size - len(text))

    largest, over = replies([("filter", padded_to(server.LARGEST_REQUEST + extra)) for extra in (0, 1)])
    assert (largest["NodeNames"], over) == (names, 413)


def mangled(body, chance):
    if chance.random() < 0.3:
        text = bytearray(json.dumps(body, separators=(",", ":")).encode())
        start = chance.randrange(len(text))
        text[start : start + chance.choice([1, 9, 999])] = chance.randbytes(chance.randrange(3))
        return bytes(text)
    body = place = copy.deepcopy(body)
    while True:
        key = chance.choice(list(place) if isinstance(place, dict) else range(len(place)))
        if not (isinstance(place[key], dict | list) and place[key]) or chance.random() < 0.3:
            place[key] = chance.choice(ODD_VALUES)
            return body
        place = place[key]


def test_mangled_requests_get_an_answer_or_a_400():
    chance = random.Random(0)
    answers = replies([(verb, mangled(body, chance)) for verb, body in REQUESTS for _ in range(80)])
    assert {answer if isinstance(answer, int) else 200 for answer in answers} == {200, 400}


def stalled(sizes):
    """The first reply to any of these unfinished requests, by its position, and the status of a whole one meanwhile."""

    async def ask():
        application = web.Application()
        application.add_routes(server.routes(lambda: Verbs("stowplan")))
        async with TestClient(TestServer(application)) as client:
            streams = [await asyncio.open_connection(client.host, client.port) for _ in sizes]
            for (_, writer), size in zip(streams, sizes, strict=True):
                writer.write(b"POST /filter HTTP/1.1\r\nHost: h\r\nContent-Length: 99999\r\n\r\n" + b" " * size)
            async with client.post("/filter", json=REQUESTS[0][1]) as reply:
                status = reply.status
            lines = [asyncio.create_task(reader.readline()) for reader, _ in streams]
            done, _ = await asyncio.wait(lines, timeout=20, return_when=asyncio.FIRST_COMPLETED)
            for _, writer in streams:
                writer.close()
            return {lines.index(each): each.result().split()[1] for each in done}, status

    return asyncio.run(ask())


def test_an_unfinished_request_times_out(monkeypatch):
    monkeypatch.setattr(server, "LONGEST_UPLOAD", 0.3)
    assert stalled([10]) == ({0: b"408"}, 200)


def test_the_largest_unfinished_request_gives_way_when_they_hold_too_much(monkeypatch):
    monkeypatch.setattr(server, "LONGEST_UPLOAD", 60)
    monkeypatch.setattr(server, "MOST_UNFINISHED_BYTES", 10_000)
    assert stalled([3000, 6000, 2000]) == ({1: b"408"}, 200)
