"""A plain, blocking client for tests. It shares no code with the operator's, which it is there to check."""

import requests
from requests.adapters import HTTPAdapter, Retry

from tests.e2e.harness import objects as o
from tests.e2e.harness.processes import eventually

# kind: (API version, plural, whether it is namespaced)
KINDS = {
    "Namespace": ("v1", "namespaces", False),
    "Node": ("v1", "nodes", False),
    "Pod": ("v1", "pods", True),
    "Event": ("v1", "events", True),
    "Service": ("v1", "services", True),
    "ConfigMap": ("v1", "configmaps", True),
    "ResourceQuota": ("v1", "resourcequotas", True),
    "PersistentVolume": ("v1", "persistentvolumes", False),
    "PersistentVolumeClaim": ("v1", "persistentvolumeclaims", True),
    "Deployment": ("apps/v1", "deployments", True),
    "ReplicaSet": ("apps/v1", "replicasets", True),
    "StatefulSet": ("apps/v1", "statefulsets", True),
    "DaemonSet": ("apps/v1", "daemonsets", True),
    "Job": ("batch/v1", "jobs", True),
    "CronJob": ("batch/v1", "cronjobs", True),
    "PodDisruptionBudget": ("policy/v1", "poddisruptionbudgets", True),
    "PriorityClass": ("scheduling.k8s.io/v1", "priorityclasses", False),
    "PodGroup": ("scheduling.k8s.io/v1beta1", "podgroups", True),
    "StorageClass": ("storage.k8s.io/v1", "storageclasses", False),
    "CSINode": ("storage.k8s.io/v1", "csinodes", False),
    "DeviceClass": ("resource.k8s.io/v1", "deviceclasses", False),
    "DeviceTaintRule": ("resource.k8s.io/v1", "devicetaintrules", False),
    "ResourceSlice": ("resource.k8s.io/v1", "resourceslices", False),
    "ResourceClaim": ("resource.k8s.io/v1", "resourceclaims", True),
    "ResourceClaimTemplate": ("resource.k8s.io/v1", "resourceclaimtemplates", True),
    "Lease": ("coordination.k8s.io/v1", "leases", True),
    "CustomResourceDefinition": ("apiextensions.k8s.io/v1", "customresourcedefinitions", False),
    "NodePool": ("karpenter.sh/v1", "nodepools", False),
    "NodeClaim": ("karpenter.sh/v1", "nodeclaims", False),
    "KWOKNodeClass": ("karpenter.kwok.sh/v1alpha1", "kwoknodeclasses", False),
    "MutatingWebhookConfiguration": ("admissionregistration.k8s.io/v1", "mutatingwebhookconfigurations", False),
    "PodTemplate": ("v1", "podtemplates", True),
    "ProvisioningRequest": ("autoscaling.x-k8s.io/v1", "provisioningrequests", True),
    "ElasticService": ("stowplan.dev/v1alpha1", "elasticservices", True),
    "PlacementPolicy": ("stowplan.dev/v1alpha1", "placementpolicies", False),
    "MigrationPlan": ("stowplan.dev/v1alpha1", "migrationplans", False),
}
ALL_NAMESPACES = ""


class RefusedError(Exception):
    def __init__(self, response):
        super().__init__(f"{response.status_code}: {response.text}")
        self.status = response.status_code


class Client:
    """Calls take raw objects. `namespace` is the one they use unless told another."""

    def __init__(self, server, authority, token):
        self.server = server
        self.namespace = "default"
        self.session = requests.Session()
        self.session.trust_env = False
        # A kind that has just been defined answers 429 until its cache is filled.
        retry = Retry(total=None, connect=0, read=0, status=10, status_forcelist=[429], raise_on_status=False)
        self.session.mount(server, HTTPAdapter(max_retries=retry))
        self.session.verify = str(authority)
        self.session.headers["Authorization"] = f"Bearer {token}"

    def path(self, kind, name=None, namespace=None, api_version=None):
        usual_version, plural, namespaced = KINDS[kind]
        version = api_version or usual_version
        namespace = self.namespace if namespace is None else namespace
        scope = f"/namespaces/{namespace}" if namespaced and namespace else ""
        return f"/{'apis' if '/' in version else 'api'}/{version}{scope}/{plural}" + (f"/{name}" if name else "")

    def request(self, method, path, body=None, content_type="application/json", **query):
        headers = {"Content-Type": content_type}
        response = self.session.request(
            method, self.server + path, json=body, params=query, headers=headers, timeout=90
        )
        if not response.ok:
            raise RefusedError(response)
        return response.json()

    def create(self, *objects):
        """Create them in order, and return the last as it was stored."""
        for item in objects:
            path = self.path(item["kind"], None, item["metadata"].get("namespace"), item.get("apiVersion"))
            stored = self.request("POST", path, item, fieldValidation="Strict")
            if item["kind"] == "PriorityClass":
                self._wait_until_admitted(stored)
        return stored

    def get(self, kind, name, namespace=None):
        """The object, or None."""
        try:
            return self.request("GET", self.path(kind, name, namespace))
        except RefusedError as error:
            if error.status != 404:
                raise
            return None

    def list(self, kind, selector=None, namespace=None):
        return self.request("GET", self.path(kind, None, namespace), labelSelector=selector)["items"]

    def patch(self, kind, name, body, namespace=None):
        """A merge patch. For a subresource, name it as in `web-0/status`."""
        return self.request("PATCH", self.path(kind, name, namespace), body, "application/merge-patch+json")

    def delete(self, kind, name, namespace=None, **options):
        return self.request("DELETE", self.path(kind, name, namespace), {"propagationPolicy": "Background", **options})

    def scale(self, kind, name, replicas):
        self.patch(kind, f"{name}/scale", {"spec": {"replicas": replicas}})

    def finish(self, pod_name, phase="Succeeded"):
        """End a running pod, as its kubelet would."""
        conditions = [{"type": "Ready", "status": "False"}]
        self.patch("Pod", f"{pod_name}/status", {"status": {"phase": phase, "conditions": conditions}})

    def placement(self, selector=None):
        """The node of each pod that is neither finished nor terminating; None for one that waits."""
        return {
            pod["metadata"]["name"]: pod["spec"].get("nodeName")
            for pod in self.list("Pod", selector)
            if "deletionTimestamp" not in pod["metadata"] and pod["status"]["phase"] not in ("Succeeded", "Failed")
        }

    def _wait_until_admitted(self, priority_class):
        """Admission looks a pod's class up in a cache, and refuses the pod until the class is there."""
        probe = o.pod("probe", schedulerName="nobody", priorityClassName=priority_class["metadata"]["name"])

        def check():
            try:
                admitted = self.request("POST", self.path("Pod", namespace="default"), probe, dryRun="All")
            except RefusedError as error:
                if "no PriorityClass" not in str(error):
                    raise
                return False
            return admitted["spec"]["priority"] == priority_class["value"]

        eventually(check)


def condition(item, kind):
    """The object's status condition of this type, or an empty dict."""
    return next((each for each in item.get("status", {}).get("conditions", []) if each["type"] == kind), {})
