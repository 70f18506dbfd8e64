"""The short form of `python -m benchmarks.faults`."""

from tests.e2e.chaos import Chaos
from tests.e2e.faults import Proxy


def test_no_rule_is_broken_under_faults_and_every_pod_is_bound_in_the_end(cluster, release, binding):
    with Proxy(cluster, release) as proxy:
        chaos = Chaos(cluster, release, proxy, binding=binding, seed=len(binding), lease_seconds=6)
        chaos.round()
        assert chaos.verdict() == {}
        release.stop()
