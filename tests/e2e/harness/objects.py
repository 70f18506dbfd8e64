"""Objects that the API server accepts. A node has 4 CPUs; a pod asks for 1, and for Stowplan as its scheduler."""

START_DELAY = "test.stowplan.dev/start-delay"
STOP_DELAY = "test.stowplan.dev/stop-delay"


def _object(api_version, kind, name, **fields):
    return {"apiVersion": api_version, "kind": kind, "metadata": {"name": name}, **fields}


def node(name, cpu=4, *, memory="64Gi", pods=110, price=1, labels=None, resources=None, **spec):
    room = {"cpu": str(cpu), "memory": memory, "pods": str(pods), **(resources or {})}
    status = {"capacity": room, "allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]}
    metadata = {
        "name": name,
        "labels": {"kubernetes.io/hostname": name, **(labels or {})},
        "annotations": {"stowplan.dev/hourly-price": str(price)},
    }
    return _object("v1", "Node", name, metadata=metadata, spec=spec, status=status)


def template(app, cpu=1, *, labels=None, annotations=None, resources=None, **spec):
    """A pod template labelled `app`. `spec` adds to the pod's spec, as in nodeName="n1"."""
    sizes = {"cpu": str(cpu), **(resources or {})}
    container = {"name": "main", "image": "pause", "resources": {"requests": sizes, "limits": sizes}}
    return {
        "metadata": {"labels": {"app": app, **(labels or {})}, "annotations": annotations or {}},
        "spec": {"schedulerName": "stowplan", "containers": [container], **spec},
    }


def pod(name, cpu=1, *, app=None, **options):
    body = template(app or name, cpu, **options)
    return _object("v1", "Pod", name, metadata={"name": name, **body["metadata"]}, spec=body["spec"])


def _workload(kind, name, cpu, options, **spec):
    pods = {"selector": {"matchLabels": {"app": name}}, "template": template(name, cpu, **options)}
    return _object("apps/v1", kind, name, spec=pods | spec)


def deployment(name, replicas, cpu=1, *, strategy=None, **options):
    return _workload("Deployment", name, cpu, options, replicas=replicas, strategy=strategy or {})


def stateful_set(name, replicas, cpu=1, *, management="OrderedReady", **options):
    return _workload("StatefulSet", name, cpu, options, replicas=replicas, podManagementPolicy=management)


def daemon_set(name, cpu=1, **options):
    return _workload("DaemonSet", name, cpu, {"schedulerName": "default-scheduler", **options})


def job(name, parallelism, cpu=1, *, completions=None, **options):
    pods = template(name, cpu, restartPolicy="Never", **options)
    spec = {"parallelism": parallelism, "completions": completions or parallelism, "template": pods}
    return _object("batch/v1", "Job", name, spec=spec)


def budget(app, **spec):
    return _object("policy/v1", "PodDisruptionBudget", app, spec={"selector": {"matchLabels": {"app": app}}, **spec})


def priority_class(name, value, **fields):
    return _object("scheduling.k8s.io/v1", "PriorityClass", name, value=value, **fields)


def component(app, **fields):
    return {"name": app, "selector": {"matchLabels": {"app": app}}, **fields}


def elastic_service(name, *components, **spec):
    """With no component given, it selects the pods labelled with its own name."""
    spec = {"components": list(components) or [component(name)], **spec}
    return _object("stowplan.dev/v1alpha1", "ElasticService", name, spec=spec)


def policy(**spec):
    """Every node and workload of a test is young, so `minAge` is off unless it is given. So are the margins."""
    spec = {"spread": "Ignore", **spec, "headroom": {"survive": "None", **spec.get("headroom", {})}}
    spec["migration"] = {"minAge": "0s", **spec.get("migration", {})}
    return _object("stowplan.dev/v1alpha1", "PlacementPolicy", "default", spec=spec)


def migration_plan(name, steps, **spec):
    return _object("stowplan.dev/v1alpha1", "MigrationPlan", name, spec={"steps": steps, **spec})
