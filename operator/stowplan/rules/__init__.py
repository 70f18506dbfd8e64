"""The placement rules, one in each file. A pod is told the refusal of the first rule in this list that has one."""

from stowplan.rules.anti_collocation import AntiCollocationRule
from stowplan.rules.base import PlacementRule
from stowplan.rules.device_claims import DeviceClaimsRule
from stowplan.rules.devices import DevicesRule
from stowplan.rules.foreign import ForeignRule
from stowplan.rules.gang_topology import GangTopologyRule
from stowplan.rules.host_ports import HostPortsRule
from stowplan.rules.max_fill import MaxFillRule
from stowplan.rules.node_affinity import NodeAffinityRule
from stowplan.rules.node_status import NodeStatusRule
from stowplan.rules.nominal_requests import NominalRequestsRule
from stowplan.rules.nominated import NominatedRule
from stowplan.rules.platform import PlatformRule
from stowplan.rules.pod_affinity import PodAffinityRule
from stowplan.rules.pod_anti_affinity import PodAntiAffinityRule
from stowplan.rules.replica_spread import ReplicaSpreadRule
from stowplan.rules.resources import ResourcesRule
from stowplan.rules.schedulable import SchedulableRule
from stowplan.rules.stated_preferences import StatedPreferencesRule
from stowplan.rules.stranding import StrandingRule
from stowplan.rules.taints import TaintsRule
from stowplan.rules.topology_spread import TopologySpreadRule
from stowplan.rules.use import UseRule
from stowplan.rules.virtual_nodes import VirtualNodesRule
from stowplan.rules.volumes import VolumesRule

RULES: tuple[type[PlacementRule], ...] = (
    SchedulableRule,
    ForeignRule,
    NodeStatusRule,
    NodeAffinityRule,
    TaintsRule,
    PlatformRule,
    ResourcesRule,
    DeviceClaimsRule,
    DevicesRule,
    NominatedRule,
    MaxFillRule,
    UseRule,
    HostPortsRule,
    VolumesRule,
    PodAffinityRule,
    PodAntiAffinityRule,
    TopologySpreadRule,
    AntiCollocationRule,
    GangTopologyRule,
    VirtualNodesRule,
    StrandingRule,
    ReplicaSpreadRule,
    StatedPreferencesRule,
    NominalRequestsRule,
)
