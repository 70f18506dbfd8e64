"""Racks of GPU nodes, and gangs as other projects' controllers create them."""

import pytest

from tests import builders as b

GPU = "nvidia.com/gpu"
LWS = "leaderworkerset.sigs.k8s.io/"
EXCLUSIVE = "alpha.jobset.sigs.k8s.io/exclusive-topology"


def racks(**sizes):
    """`racks(a=2)` is the nodes a0 and a1, with 8 GPUs each."""
    return [gpu_node(f"{rack}{i}", rack=rack) for rack, size in sizes.items() for i in range(size)]


def gpu_node(name, **labels):
    return b.node(name, 96, "768Gi", labels=labels, resources={GPU: 8})


def gpu_pod(name, node=None, gpus=8, **options):
    return b.pod(name, node, 4, resources={GPU: gpus}, **{"owner": None, **options})


def ranks(count=4, prefix="train", **options):
    return [gpu_pod(f"{prefix}-{i}", **options) for i in range(count)]


def custom(api_version, kind, name="train", namespace="default", **spec):
    return b.resource(api_version, kind, name, namespace, spec=spec)


def volcano(**spec):
    return custom("scheduling.volcano.sh/v1beta1", "PodGroup", **{"minMember": 4, **spec})


def kai(**spec):
    return custom("scheduling.run.ai/v2alpha2", "PodGroup", **{"minMember": 4, **spec})


def hyper_node(name, tier, kind="Node", **selector):
    members = [{"type": kind, "selector": selector or {"labelMatch": {"matchLabels": {"rack": name}}}}]
    return custom(
        "topology.volcano.sh/v1alpha1", "HyperNode", name, None, tier=tier, tierName=f"t{tier}", members=members
    )


def service(**spec):
    return custom("stowplan.dev/v1alpha1", "ElasticService", components=[component()], **spec)


def component(minimum=4):
    return {"name": "train", "selector": b.selector("train"), "minReplicas": minimum}


def job(name="train", size=4, *, existing=None, labels=None, annotations=None, **options):
    """An Indexed Job, and its first pods."""
    labels = {"batch.kubernetes.io/job-name": name, **(labels or {})}
    options = {"app": name, "owner": "Job", "labels": labels, "annotations": annotations, **options}
    workload = b.workload(name, size, kind="Job", template=gpu_pod(name, **options), completions=size)
    workload["spec"]["completionMode"] = "Indexed"
    return [workload, [gpu_pod(f"{name}-{i}-x", **options) for i in range(size if existing is None else existing)]]


def jobset_job(name="train", size=4, *, jobs=1, exclusive=True, **options):
    labels = {"jobset.sigs.k8s.io/jobset-name": "set", "jobset.sigs.k8s.io/global-replicas": str(jobs)}
    return job(name, size, labels=labels, annotations={EXCLUSIVE: "rack"} if exclusive else None, **options)


def lws_pod(index, gpus=8, *, size=4, exclusive=True, annotations=None, **options):
    labels = {f"{LWS}name": "llm", f"{LWS}group-index": "0", f"{LWS}worker-index": str(index)}
    annotations = {
        **(annotations or {}),
        f"{LWS}size": str(size),
        **({f"{LWS}exclusive-topology": "rack"} if exclusive else {}),
    }
    return gpu_pod(
        "llm-0" + (f"-{index}" if index else ""), gpus=gpus, labels=labels, annotations=annotations, **options
    )


def lws(gpus=8):
    template = {"workerTemplate": {"spec": gpu_pod("worker", gpus=gpus)["spec"]}}
    return custom("leaderworkerset.x-k8s.io/v1", "LeaderWorkerSet", "llm", leaderWorkerTemplate=template)


IN_VOLCANO = {"annotations": {"scheduling.k8s.io/group-name": "train"}}
IN_KAI = {"annotations": {"pod-group-name": "train"}}
IN_RAY = {"labels": {"ray.io/cluster": "train"}}
IN_KUBEFLOW = {"labels": {"training.kubeflow.org/job-name": "train"}}
_KOORDINATOR = "gang.scheduling.koordinator.sh/"

# Gangs of four pods that each fill a node.
GANGS = {
    "JobSet": jobset_job(exclusive=False),
    "JobSet without its Job": ranks(labels={"jobset.sigs.k8s.io/jobset-name": "set"}),
    "LeaderWorkerSet": [lws_pod(i, exclusive=False) for i in range(4)],
    "RayCluster": ranks(**IN_RAY),
    "RayCluster by its owner": ranks(app="train", owner="RayCluster"),
    "Kubeflow": ranks(**IN_KUBEFLOW),
    "KAI": [kai(), ranks(**IN_KAI)],
    "KAI without its PodGroup": ranks(**IN_KAI),
    "Kueue": ranks(
        labels={"kueue.x-k8s.io/pod-group-name": "q"}, annotations={"kueue.x-k8s.io/pod-group-total-count": "4"}
    ),
    "Koordinator": ranks(annotations={f"{_KOORDINATOR}name": "o", f"{_KOORDINATOR}min-available": "4"}),
    "Volcano": [volcano(), ranks(**IN_VOLCANO)],
}
_NATIVE = {"schedulingPolicy": {"gang": {"minCount": 4}}, "schedulingConstraints": {"topology": [{"key": "rack"}]}}
_HYPER_NODES = [hyper_node(rack, 1) for rack in "abc"]
KAI_ANNOTATED_JOB = job()
KAI_ANNOTATED_JOB[0]["metadata"]["annotations"] = {"kai.scheduler/topology-required-placement": "rack"}

# The same, each of which requires one rack.
IN_ONE_RACK = {
    "ElasticService": [service(topology={"required": "rack"}), ranks(app="train")],
    "Kubernetes": [
        custom("scheduling.k8s.io/v1beta1", "PodGroup", **_NATIVE),
        ranks(schedulingGroup={"podGroupName": "train"}),
    ],
    "Volcano": [volcano(networkTopology={"mode": "hard", "highestTierAllowed": 1}), _HYPER_NODES, ranks(**IN_VOLCANO)],
    "KAI": [kai(topologyConstraint={"requiredTopologyLevel": "rack"}), ranks(**IN_KAI)],
    "JobSet": jobset_job(),
    "LeaderWorkerSet": [lws_pod(i) for i in range(4)],
}
PREFERRING_ONE_RACK = {
    "ElasticService": [service(topology={"preferred": "rack"}), ranks(app="train")],
    "Volcano": [volcano(networkTopology={"mode": "soft"}), _HYPER_NODES, ranks(**IN_VOLCANO)],
    "KAI": [kai(topologyConstraint={"preferredTopologyLevel": "rack"}), ranks(**IN_KAI)],
}


def cases(table):
    return [pytest.param(objects, id=name) for name, objects in table.items()]
