"""etcd, kube-apiserver, kube-controller-manager and kwok, as processes on free loopback ports."""

import json
import os
import secrets
import subprocess
from pathlib import Path

import yaml

from tests.e2e.harness import binaries
from tests.e2e.harness.client import ALL_NAMESPACES, Client, RefusedError
from tests.e2e.harness.processes import Process, eventually, free_port, http_get

CONTROLLERS = (
    "deployment,replicaset,statefulset,job,daemonset,disruption,garbagecollector,resourcequota,"
    "persistentvolume-binder,pvc-protection,pv-protection,resourceclaim-controller"
)
NATIVE_POD_GROUPS_SINCE = 37
_AUDIT_POLICY = {
    "apiVersion": "audit.k8s.io/v1",
    "kind": "Policy",
    "omitStages": ["RequestReceived"],
    "rules": [{"level": "Metadata", "userGroups": ["system:serviceaccounts"]}],
}
# Owners come before what they own, so that nothing is created again.
_WIPED_KINDS = [
    *("MigrationPlan", "PlacementPolicy", "CronJob", "Deployment", "ReplicaSet", "StatefulSet", "DaemonSet", "Job"),
    *("Pod", "ElasticService", "PodGroup", "PodDisruptionBudget", "PersistentVolumeClaim", "PersistentVolume"),
    *("ResourceClaim", "ResourceClaimTemplate", "ResourceSlice", "DeviceClass", "DeviceTaintRule"),
    *("StorageClass", "CSINode", "PriorityClass", "ResourceQuota", "NodePool", "NodeClaim", "Node"),
]


class ControlPlane(Client):
    """A running cluster, and an administrator's client for it. Use it in a `with`, which ends all that it started.

    With `audit`, the API server records what service accounts ask of it.
    """

    def __init__(self, folder, *, audit=False):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        self.bin = binaries.folder()
        self.minor_version = binaries.minor_version()
        self.port = free_port()
        self.authority = self.folder / "certificates" / "apiserver.crt"
        self.token = secrets.token_hex(16)
        self.processes = []
        self._audit = audit
        self._audit_read = 0
        self._test_namespaces = []
        super().__init__(f"https://127.0.0.1:{self.port}", self.authority, self.token)

    def __enter__(self):
        try:
            self.api_server = self._start_api_server(self._start_etcd())
            self._wait_for_api_server()
            self.kubeconfig = self.write_kubeconfig("admin", self.token)
            self._start_controllers()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in reversed(self.processes):
            process.kill()
        self.session.close()

    def spawn(self, name, command, **environment):
        """Start a process that ends with the cluster at the latest."""
        process = Process(command, self.folder / f"{len(self.processes)}-{name}.log", self._environment() | environment)
        self.processes.append(process)
        return process

    def run(self, program, *arguments, stdin=None):
        """Run kubectl or helm as the administrator, and return what it prints."""
        command = [self.bin / program, "--kubeconfig", self.kubeconfig, "--namespace", self.namespace, *arguments]
        done = subprocess.run(command, input=stdin, capture_output=True, text=True, env=self._environment())
        if done.returncode:
            raise RuntimeError(f"{program} failed: {done.stderr}")
        return done.stdout

    def kubectl(self, *arguments, stdin=None):
        return self.run("kubectl", *arguments, stdin=stdin)

    def write_kubeconfig(self, name, token, *, namespace="default", server=None):
        path = self.folder / f"{name}.kubeconfig"
        cluster = {"server": server or self.server, "certificate-authority": str(self.authority)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": name, "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": name, "namespace": namespace}}],
            "current-context": "test",
        }
        path.write_text(yaml.safe_dump(config))
        return path

    def start_stock_scheduler(self, **profile):
        """The default scheduler, without a rate limit. `profile` adds to its profile: schedulerName, pluginConfig."""
        config = {
            "apiVersion": "kubescheduler.config.k8s.io/v1",
            "kind": "KubeSchedulerConfiguration",
            "clientConnection": {"kubeconfig": str(self.kubeconfig), "qps": 5000, "burst": 5000},
            "leaderElection": {"leaderElect": False},
            "profiles": [{"schedulerName": "default-scheduler", **profile}],
        }
        return self.start_scheduler(config, [])

    def start_scheduler(self, config, arguments):
        port = free_port()
        path = self.folder / f"scheduler-{port}.yaml"
        path.write_text(yaml.safe_dump(config))
        command = [binaries.program("kube-scheduler"), *arguments, f"--config={path}"]
        certificate = [
            f"--tls-cert-file={self.authority}",
            f"--tls-private-key-file={self.authority.with_suffix('.key')}",
        ]
        process = self.spawn("scheduler", [*command, *certificate, "--bind-address=127.0.0.1", f"--secure-port={port}"])
        process.url = f"https://127.0.0.1:{port}"
        process.wait_until(lambda: http_get(f"{process.url}/readyz", verify=str(self.authority)))
        return process

    def start_pod_collector(self):
        """Only for tests that lose nodes. It remembers a missing node's name, which the next test may use too."""
        return self._start_controller_manager("podgc")

    def restart_api_server(self):
        self.api_server.kill()
        self.api_server.start()
        self._wait_for_api_server()

    def new_namespace(self, name=None):
        """Make a namespace that `wipe` empties, and use it from now on."""
        self.namespace = name or f"test-{secrets.token_hex(3)}"
        self._test_namespaces.append(self.namespace)
        self.create({"kind": "Namespace", "metadata": {"name": self.namespace}})
        return self.namespace

    def wipe(self):
        """Delete the nodes, Stowplan's resources, and what is in the namespaces that `new_namespace` made."""
        eventually(lambda: not sum(self._delete_all(kind) for kind in _WIPED_KINDS))
        self._test_namespaces.clear()

    def audit_events(self):
        """What service accounts have asked of the API server since `forget_audit_events`."""
        lines = self._audit_log().splitlines()
        return [json.loads(line) for line in lines]

    def forget_audit_events(self, count):
        """Pass over the first so many."""
        self._audit_read += sum(map(len, self._audit_log().splitlines(keepends=True)[:count]))

    def _audit_log(self):
        if not self._audit:
            return b""
        with (self.folder / "audit.jsonl").open("rb") as log:
            log.seek(self._audit_read)
            text = log.read()
        return text[: text.rfind(b"\n") + 1]

    def _delete_all(self, kind):
        try:
            found = [item["metadata"] for item in self.list(kind, namespace=ALL_NAMESPACES)]
        except RefusedError as error:
            if error.status != 404:
                raise
            return 0
        ours = [None, *self._test_namespaces]
        found = [item for item in found if item.get("namespace") in ours and not item["name"].startswith("system-")]
        for item in found:
            try:
                if item.get("finalizers"):
                    self.patch(kind, item["name"], {"metadata": {"finalizers": None}}, item.get("namespace"))
                self.delete(kind, item["name"], item.get("namespace"), gracePeriodSeconds=0)
            except RefusedError as error:
                if error.status != 404:
                    raise
        return len(found)

    def _environment(self):
        inherited = {key: value for key, value in os.environ.items() if not key.startswith(("KUBE", "HELM_"))}
        homes = ("KUBECACHEDIR", "HELM_CACHE_HOME", "HELM_CONFIG_HOME", "HELM_DATA_HOME", "KWOK_WORKDIR")
        return inherited | dict.fromkeys(homes, str(self.folder / "home"))

    def _start_etcd(self):
        client, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        flags = {
            "data-dir": self.folder / "etcd",
            "unsafe-no-fsync": "true",
            "listen-client-urls": client,
            "advertise-client-urls": client,
            "listen-peer-urls": peer,
            "initial-advertise-peer-urls": peer,
            "initial-cluster": f"default={peer}",
            "quota-backend-bytes": 8 << 30,
            "log-level": "error",
        }
        self._spawn_with_flags("etcd", flags).wait_until(lambda: http_get(f"{client}/health"))
        return client

    def _start_api_server(self, etcd):
        key, tokens, audit_policy = (self.folder / name for name in ("signing.key", "tokens.csv", "audit-policy.json"))
        subprocess.run(["openssl", "ecparam", "-name", "prime256v1", "-genkey", "-noout", "-out", key], check=True)
        tokens.write_text(f"{self.token},admin,admin,system:masters\n")
        flags = {
            "etcd-servers": etcd,
            "cert-dir": self.authority.parent,
            "secure-port": self.port,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "service-cluster-ip-range": "127.77.0.0/24",
            "token-auth-file": tokens,
            "authorization-mode": "RBAC",
            "service-account-key-file": key,
            "service-account-signing-key-file": key,
            "service-account-issuer": "https://127.0.0.1",
            "disable-admission-plugins": "ServiceAccount,TaintNodesByCondition",
        }
        if self.minor_version >= NATIVE_POD_GROUPS_SINCE:
            flags |= {"feature-gates": "GenericWorkload=true", "runtime-config": "scheduling.k8s.io/v1beta1=true"}
        elif self.minor_version < 34:  # Device claims are off by default, and the API server would drop them from pods.
            version = "v1alpha3" if self.minor_version == 31 else "v1beta1"
            gate = "DynamicResourceAllocation=true"
            flags |= {"feature-gates": gate, "runtime-config": f"resource.k8s.io/{version}=true"}
        if self._audit:
            audit_policy.write_text(json.dumps(_AUDIT_POLICY))
            flags |= {"audit-policy-file": audit_policy, "audit-log-path": self.folder / "audit.jsonl"}
        return self._spawn_with_flags("kube-apiserver", flags)

    def _wait_for_api_server(self):
        options = {"verify": str(self.authority), "headers": self.session.headers}
        self.api_server.wait_until(lambda: self.authority.exists() and http_get(f"{self.server}/readyz", **options))

    def _start_controller_manager(self, controllers):
        flags = {
            "kubeconfig": self.kubeconfig,
            "leader-elect": "false",
            "secure-port": 0,
            "controllers": controllers,
            "kube-api-qps": 1000,
            "kube-api-burst": 2000,
        }
        return self._spawn_with_flags("kube-controller-manager", flags)

    def _start_controllers(self):
        self.controller_manager = self._start_controller_manager(CONTROLLERS)
        kubelets = {
            "kubeconfig": self.kubeconfig,
            "manage-all-nodes": "true",
            "cidr": "127.88.0.0/16",
            "node-ip": "127.0.0.1",
            "config": Path(__file__).with_name("kubelet.yaml"),
        }
        self._spawn_with_flags("kwok", kubelets)

    def _spawn_with_flags(self, program, flags):
        return self.spawn(program, [binaries.program(program), *(f"--{name}={value}" for name, value in flags.items())])
