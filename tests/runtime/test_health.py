"""The probes of an operator whose API server takes connections and never answers."""

import asyncio
import os
import socket
from types import SimpleNamespace

import aiohttp

from stowplan.kube.credentials import load_credentials
from stowplan.runtime import informers, process, replica
from stowplan.runtime.settings import Address, RunSettings
from tests.runtime.test_command import kubeconfig


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return Address(*probe.getsockname())


def test_a_silent_watch_fails_the_health_check(tmp_path, monkeypatch):
    monkeypatch.setattr(replica, "warm_up", os.getpid)
    address = free_address()
    settings = RunSettings(
        binding="direct",
        scheduler_name="stowplan",
        extender_address=address,
        metrics_address=address,
        peer_address=address,
        lease_name="stowplan",
        lease_seconds=15,
        partial_set_seconds=30,
    )

    async def probe(session, path):
        while True:
            try:
                async with session.get(f"http://{address}/{path}") as reply:
                    return reply.status, await reply.text()
            except aiohttp.ClientConnectorError:
                await asyncio.sleep(0.02)

    async def scenario():
        operator = asyncio.create_task(process.operate(settings, load_credentials(tmp_path / "config")))
        async with aiohttp.ClientSession() as session:
            answers = [await probe(session, "healthz"), await probe(session, "readyz")]
            monkeypatch.setattr(informers, "STALE_AFTER", 0)
            answers.append(await probe(session, "healthz"))
        operator.cancel()
        await asyncio.wait([operator])
        return answers

    with socket.create_server(("127.0.0.1", 0)) as silent:
        (tmp_path / "config").write_text(kubeconfig(f"http://127.0.0.1:{silent.getsockname()[1]}"))
        healthy, unready, stuck = asyncio.run(scenario())
    assert healthy == (200, "ok\n")
    assert (unready[0], "still listing nodes, pods" in unready[1]) == (503, True)
    assert (stuck[0], "the watch is stuck: nodes, pods" in stuck[1]) == (503, True)


def test_a_cycle_that_has_not_moved_fails_the_health_check():
    parts = SimpleNamespace(settings=SimpleNamespace(scheduler_name="stowplan"), informers=SimpleNamespace(stuck=[]))
    running = process.Process(parts, lease=None, peers=None)
    running._session = SimpleNamespace(driver=SimpleNamespace(moved_at=process.time.monotonic()))
    assert running.why_unhealthy() is None
    running._session.driver.moved_at -= 61
    assert running.why_unhealthy() == "the cycle is stuck"


def test_a_leader_that_keeps_dying_fails_the_health_check_until_it_has_recovered(monkeypatch):
    parts = SimpleNamespace(settings=SimpleNamespace(scheduler_name="stowplan"), informers=SimpleNamespace(stuck=[]))
    running, answers = process.Process(parts, lease=None, peers=None), []
    monkeypatch.setattr(process, "LeaderSession", lambda replica: int("not a number"))
    for _ in range(3):
        running._led_from_the_start = True
        asyncio.run(running._serve_session())
        answers.append(running.why_unhealthy())
    assert answers == [None, None, "the leader keeps failing"]
    monkeypatch.setattr(process, "_RECOVERED_AFTER", 0)
    assert running.why_unhealthy() is None
