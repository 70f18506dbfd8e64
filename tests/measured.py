"""Factories of the objects that tell what pods use, and of Deployments whose pods have real names."""

from tests import builders as b

HASH = "5d757b9fdd"
_LETTERS = "bcdfghjklm"


def container(name="app", requests=None, limits=None, **fields):
    return {"name": name, "image": name, "resources": {"requests": requests or {}, "limits": limits or {}}, **fields}


def replica(app, node=None, cpu="100m", memory="128Mi", *, number=0, **options):
    """A pod of the Deployment `app`."""
    name = f"{app}-{HASH}-" + "".join(_LETTERS[int(digit)] for digit in f"{number:05}")
    return b.pod(
        name, node, cpu, memory, app=f"{app}-{HASH}", labels={"app": app, "pod-template-hash": HASH}, **options
    )


def key(pod):
    return "{namespace}/{name}".format_map(pod["metadata"])


def pod_metrics(pod, cpu="1m", memory="1Mi"):
    containers = [{"name": "app", "usage": {"cpu": str(cpu), "memory": memory}}]
    name, namespace = pod["metadata"]["name"], pod["metadata"]["namespace"]
    fields = {"timestamp": "2026-01-01T00:00:00Z", "window": "15.02s", "containers": containers}
    return b.resource("metrics.k8s.io/v1beta1", "PodMetrics", name, namespace, **fields)


def vpa(app, cpu, memory, *, mode="Off", kind="Deployment", namespace="default", containers=("app",), **fields):
    """`fields` are further ones of each container's recommendation."""
    spec = {"targetRef": {"apiVersion": "apps/v1", "kind": kind, "name": app}, "updatePolicy": {"updateMode": mode}}
    entries = [{"containerName": name, "target": {"cpu": str(cpu), "memory": memory}, **fields} for name in containers]
    status = {"recommendation": {"containerRecommendations": entries}}
    return b.resource("autoscaling.k8s.io/v1", "VerticalPodAutoscaler", app, namespace, spec=spec, status=status)


def hpa(app, *metrics, version="v2", annotations=None, **spec):
    spec = {"scaleTargetRef": {"kind": "Deployment", "name": app}, "maxReplicas": 9, **spec}
    spec |= {"metrics": list(metrics)} if metrics else {}
    return b.resource(f"autoscaling/{version}", "HorizontalPodAutoscaler", app, "default", None, annotations, spec=spec)


def limit_range(kind="Container", **bounds):
    return b.resource("v1", "LimitRange", "bounds", "default", spec={"limits": [{"type": kind, **bounds}]})


def deferred(pod, cpu):
    """The pod, once the kubelet has put off its resize to this request."""
    requests = pod["spec"]["containers"][0]["resources"]["requests"]
    pod["status"]["containerStatuses"] = [{"name": "app", "allocatedResources": dict(requests)}]
    pod["status"]["conditions"].append({"type": "PodResizePending", "status": "True", "reason": "Deferred"})
    requests["cpu"] = str(cpu)
    return pod
