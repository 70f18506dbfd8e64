"""Corners of the volume rules: pods, and the nodes that can take each. A live test asks kube-scheduler the same."""

from tests import builders as b

BETA_ZONE, BETA_REGION = (f"failure-domain.beta.kubernetes.io/{level}" for level in ("zone", "region"))
EBS = "ebs.csi.aws.com"
_CLAIM = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
EPHEMERAL = {"name": "data", "ephemeral": {"volumeClaimTemplate": {"spec": _CLAIM}}}


def migrated(name, zone, *, driver_labels=True):
    labels = {"topology.kubernetes.io/region": "r"}
    labels |= {f"topology.{EBS}/zone": zone, "topology.gke.io/zone": zone} if driver_labels else {}
    csi_node = b.csi_node(name, 1, EBS)
    plugins = "kubernetes.io/aws-ebs,kubernetes.io/gce-pd"
    csi_node["metadata"]["annotations"] = {"storage.alpha.kubernetes.io/migrated-plugins": plugins}
    return b.node(name, zone=zone, labels=labels), csi_node


def bound(name, claim=None, **spec):
    return b.pv(name, **spec), b.pvc(claim or name, name)


def required(**term):
    return {"required": {"nodeSelectorTerms": [term]}}


def one_of(key, value):
    return {"key": key, "operator": "In", "values": [value]}


def inline(identity):
    return [{"name": "disk", "awsElasticBlockStore": {"volumeID": identity, "readOnly": True}}]


_BETA = required(matchExpressions=[one_of(BETA_ZONE, "r-1-a"), one_of(BETA_REGION, "r")])
CLUSTER = [
    *migrated("a", "r-1-a"),
    *migrated("b", "r-1-b"),
    *migrated("full", "r-1-a"),
    *migrated("no-driver", "r-1-a", driver_labels=False),
    b.node("old", labels={BETA_ZONE: "r-1-a", BETA_REGION: "r"}),
    b.pod("holder", "full", owner=None, volumes=inline("aws://r-1-a/vol-held")),
    *bound("ebs", driver=None, awsElasticBlockStore={"volumeID": "vol-1"}, nodeAffinity=_BETA),
    *bound("gce", driver=None, gcePersistentDisk={"pdName": "one"}, nodeAffinity=_BETA),
    *bound("labelled", driver=None, gcePersistentDisk={"pdName": "two"}, labels={BETA_ZONE: "r-1-a"}),
    *bound("csi", driver=EBS),
    *bound("fields", nodeAffinity=required(matchFields=[one_of("metadata.name", "a")])),
    *bound("foreign", "stranger-data"),
    b.storage_class("static", "kubernetes.io/no-provisioner"),
    b.pv("fast", zone="r-1-b", storageClassName="static", volumeAttributesClassName="fast"),
    b.pv("plain", zone="r-1-a", storageClassName="static"),
    b.pvc("fast", storageClassName="static", volumeAttributesClassName="fast"),
    b.pvc("plain", storageClassName="static"),
]
_BY_CLAIM = {
    "ebs": "a old",
    "gce": "a full old",
    "labelled": "a full old",
    "csi": "a b no-driver old",
    "fields": "a b full no-driver old",
    "fast": "b",
    "plain": "a full no-driver",
}
CASES = [
    *((b.pod(name, owner=None, claims=[name]), nodes) for name, nodes in _BY_CLAIM.items()),
    (b.pod("another-disk", owner=None, volumes=inline("vol-2")), "a b no-driver old"),
    (b.pod("same-disk", owner=None, volumes=inline("vol-held")), "a b full no-driver old"),
    (b.pod("stranger", owner=None, volumes=[EPHEMERAL]), ""),
]
