"""The chart, installed by Helm, with its containers run as processes.

Their arguments, configuration and service account are read back from the API server. Only addresses and the paths
of files differ from those in a pod.
"""

import json
import re
import sys
from pathlib import Path

import yaml

from tests.e2e.harness.processes import free_port, http_get

CHART = Path(__file__).parents[3] / "helm" / "stowplan"
NAME = "stowplan"
NAMESPACE = "stowplan-system"


class Release:
    def __init__(self, cluster):
        self.cluster = cluster
        self.program = [sys.executable, "-m", "stowplan"]
        self.processes = []
        self._values = None
        self._webhook_port = free_port()
        self._serving = None
        self.install()
        cluster.kubectl("wait", "--for=condition=Established", "crd", "--all")
        account = self.pod["serviceAccountName"]
        self.token = cluster.kubectl("create", "token", account, "--duration=24h", "-n", NAMESPACE).strip()
        self.kubeconfig = cluster.write_kubeconfig(account, self.token, namespace=NAMESPACE)

    def install(self, **values):
        """Install or upgrade. There are no replicas, since their pods would take room on the test's nodes."""
        values = {"replicas": 0, "binding": "extender", **values}
        if "adopt" in values:
            values["webhook"] = {"port": self._webhook_port}
        if values != self._values:
            options = ["--install", "-n", NAMESPACE, "--create-namespace", "--history-max=2", "--values=-"]
            self.cluster.run("helm", "upgrade", NAME, CHART, *options, stdin=json.dumps(values))
            self.pod = self.cluster.get("Deployment", NAME, NAMESPACE)["spec"]["template"]["spec"]
            self._values = values

    def serve(self, binding="extender", **values):
        """Have one replica at work, and return its operator. The last test's is kept if it is still running."""
        if self._serving != (binding, values) or not all(process.running for process in self.processes):
            self.stop()
            self.install(binding=binding, **values)
            self.operator = self.start_operator(wait=False)
            self.scheduler = self.start_scheduler(self.operator) if binding == "extender" else None
            self.wait_until_ready(self.operator)
            self._serving = binding, values
        return self.operator

    def start_operator(self, *flags, kubeconfig=None, extender_port=None, wait=True, environment=None):
        """A process with `extender_url` and `metrics_url`. Later flags override the chart's."""
        extender, metrics = f"127.0.0.1:{extender_port or free_port()}", f"127.0.0.1:{free_port()}"
        arguments = [word.replace("$(POD_IP)", "127.0.0.1") for word in self._container("operator")["args"]]
        arguments = [word for word in arguments if not re.match("--(extender|metrics)-address=", word)]
        arguments += [f"--extender-address={extender}", f"--metrics-address={metrics}"]
        if "adopt" in self._values:  # Cluster IPs are on loopback. Replicas share the port, as a Service would.
            service = self.cluster.get("Service", f"{NAME}-webhook", NAMESPACE)["spec"]["clusterIP"]
            arguments = [word.replace("--webhook-address=", f"--webhook-address={service}") for word in arguments]
        command = [*self.program, *arguments, f"--kubeconfig={kubeconfig or self.kubeconfig}", *flags]
        operator = self.cluster.spawn("operator", command, **(environment or {}))
        operator.extender_url, operator.metrics_url = f"http://{extender}", f"http://{metrics}"
        self._adopt(operator)
        if wait:
            self.wait_until_ready(operator)
        return operator

    def wait_until_ready(self, operator):
        path = self._container("operator")["readinessProbe"]["httpGet"]["path"]
        operator.wait_until(lambda: http_get(operator.metrics_url + path), timeout=600)

    def start_scheduler(self, operator, *, kubeconfig=None, **extender):
        """A kube-scheduler that asks this operator. `extender` overrides fields of its extender configuration."""
        (text,) = self.cluster.get("ConfigMap", f"{NAME}-scheduler", NAMESPACE)["data"].values()
        config = yaml.safe_load(text)
        config["clientConnection"]["kubeconfig"] = str(kubeconfig or self.kubeconfig)
        config["extenders"][0] |= {"urlPrefix": operator.extender_url, **extender}
        return self._adopt(self.cluster.start_scheduler(config, self._container("scheduler")["args"]))

    def stop(self):
        """End every replica, and clear the Leases so that the next need not wait for them."""
        for process in self.processes:
            process.kill()
        self.processes.clear()
        self._serving = None
        for lease in self.cluster.list("Lease", namespace=NAMESPACE):
            self.cluster.delete("Lease", lease["metadata"]["name"], NAMESPACE)

    def _adopt(self, process):
        self.processes.append(process)
        self._serving = None
        return process

    def _container(self, name):
        return next(container for container in self.pod["containers"] if container["name"] == name)
