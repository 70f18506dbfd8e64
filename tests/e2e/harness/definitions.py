"""Waits for CustomResourceDefinitions."""

from tests.e2e.harness.processes import eventually


def wait_until_established(cluster):
    """Every CRD. `kubectl wait` fails on one that is so new that its conditions are still null."""

    def is_established(definition):
        conditions = definition["status"].get("conditions") or ()
        return any((each["type"], each["status"]) == ("Established", "True") for each in conditions)

    eventually(lambda: all(map(is_established, cluster.list("CustomResourceDefinition"))))
