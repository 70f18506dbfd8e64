"""Fixtures for the live tests. One control plane serves them all, and each test gets it empty."""

import pytest

from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.harness.objects import policy
from tests.e2e.harness.release import Release


def pytest_collection_modifyitems(items):
    """Starting a replica takes seconds, so tests that can share one run next to each other."""

    def replica_needed(item):
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        return "release" in item.fixturenames, parameters.get("binding") == "direct"

    items.sort(key=replica_needed)


@pytest.fixture(scope="session")
def control_plane(tmp_path_factory):
    with ControlPlane(tmp_path_factory.mktemp("cluster"), audit=True) as running:
        yield running


@pytest.fixture(scope="session")
def installed(control_plane):
    return Release(control_plane)


@pytest.fixture
def cluster(control_plane, installed):
    """The administrator's client, in a new namespace of a cluster with no nodes. RBAC must refuse the chart nothing."""
    older = len(control_plane.processes)
    log_sizes = {process: len(process.log()) for process in installed.processes}
    control_plane.new_namespace()
    yield control_plane
    for process in [*log_sizes, *control_plane.processes[older:]]:
        print(f"--- {process.log_path}\n{process.log()[log_sizes.get(process, 0) :][-3000:]}")
    for process in control_plane.processes[older:]:
        if process not in installed.processes:
            process.kill()
    control_plane.wipe()
    events = control_plane.audit_events()
    control_plane.forget_audit_events(len(events))
    forbidden = {
        f"{event['verb']} {event['requestURI']}"
        for event in events
        if event.get("annotations", {}).get("authorization.k8s.io/decision") == "forbid"
    }
    assert not forbidden


@pytest.fixture
def no_margins(cluster):
    """A policy that lets plans pack a test's few nodes tightly."""
    cluster.create(policy())


@pytest.fixture
def stowplan(cluster, installed):
    """The release with one replica at work, binding through the extender."""
    installed.serve("extender")
    return installed


@pytest.fixture(params=["extender", "direct"])
def binding(request):
    return request.param


@pytest.fixture
def either_binding(cluster, installed, binding):
    """As `stowplan`, once for each way to bind."""
    installed.serve(binding)
    return installed


@pytest.fixture
def release(cluster, installed):
    """The release with nothing running, for tests that start and end replicas themselves."""
    installed.stop()
    installed.install()
    yield installed
    installed.stop()
