{{/* Leaves room for the longest suffix, "-scheduler". */}}
{{- define "stowplan.name" -}}
{{- ternary .Release.Name (printf "%s-stowplan" .Release.Name) (contains "stowplan" .Release.Name) | trunc 53 | trimSuffix "-" -}}
{{- end }}

{{- define "stowplan.selector" -}}
app.kubernetes.io/name: stowplan
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "stowplan.labels" -}}
{{ include "stowplan.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Each of these three is "true" or empty. */}}
{{- define "stowplan.ownScheduler" -}}
{{- if and (eq .Values.binding "extender") .Values.scheduler.enabled }}true{{ end -}}
{{- end }}

{{- define "stowplan.adopts" -}}
{{- if ne (.Values.adopt | default "none") "none" }}true{{ end -}}
{{- end }}

{{- define "stowplan.attached" -}}
{{- if and (eq .Values.binding "extender") (not .Values.scheduler.enabled) }}true{{ end -}}
{{- end }}

{{/* `helm upgrade --reuse-values` leaves out the defaults of values that an older chart lacked. */}}
{{- define "stowplan.webhookPort" -}}
{{- (.Values.webhook).port | default 10250 -}}
{{- end }}

{{/*
The cluster's version. A provider's suffix, as in v1.37.2-eks-1a2b, is in no image's tag. Argo CD may give no patch
number, as in v1.34, and then the minor version's first release is used.
*/}}
{{- define "stowplan.schedulerTag" -}}
{{- $version := regexFind "^v1\\.[0-9]+(\\.[0-9]+)?" .Capabilities.KubeVersion.Version -}}
{{- $version = regexReplaceAll "^(v1\\.[0-9]+)$" $version "${1}.0" -}}
{{- .Values.scheduler.image.tag | default $version | required "the cluster's version is unknown: set scheduler.image.tag" -}}
{{- end }}

{{/*
Before 1.34, a scheduler without DynamicResourceAllocation ignores device claims, and binds a pod to a node that lacks
its device. So the gate is on if the cluster serves ResourceClaims.
*/}}
{{- define "stowplan.featureGates" -}}
{{- $gates := dict }}
{{- if semverCompare "<1.34.0-0" .Capabilities.KubeVersion.Version }}
{{- range list "v1alpha3" "v1beta1" "v1beta2" }}
{{- if $.Capabilities.APIVersions.Has (printf "resource.k8s.io/%s/ResourceClaim" .) }}
{{- $_ := set $gates "DynamicResourceAllocation" true }}
{{- end }}
{{- end }}
{{- end }}
{{- range $gate, $on := .Values.scheduler.featureGates }}{{ $_ := set $gates $gate $on }}{{ end }}
{{- $settings := list }}
{{- range $gate, $on := $gates }}{{ $settings = append $settings (printf "%s=%t" $gate $on) }}{{ end }}
{{- join "," $settings }}
{{- end }}

{{/* OpenShift refuses a user that it did not assign. Elsewhere one is needed, since kube-scheduler's image runs as root. */}}
{{- define "stowplan.podSecurity" -}}
{{- if .Values.podSecurityContext }}{{ toYaml .Values.podSecurityContext }}
{{- else -}}
runAsNonRoot: true
{{- if not (.Capabilities.APIVersions.Has "security.openshift.io/v1") }}
runAsUser: 65532
runAsGroup: 65532
{{- end }}
seccompProfile: {type: RuntimeDefault}
{{- end }}
{{- end }}

{{- define "stowplan.containerSecurity" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
{{- end }}

{{- define "stowplan.schedulerConfig" -}}
apiVersion: kubescheduler.config.k8s.io/v1
kind: KubeSchedulerConfiguration
clientConnection:
  qps: 1000
  burst: 2000
leaderElection:
  leaderElect: true
  resourceNamespace: {{ .Release.Namespace | quote }}
  resourceName: {{ include "stowplan.name" . }}-scheduler
profiles:
  - schedulerName: {{ .Values.schedulerName | quote }}
    # The planned node must be among those that the extender is offered.
    percentageOfNodesToScore: 100
extenders:
  - urlPrefix: http://127.0.0.1:8888
    filterVerb: filter
    prioritizeVerb: prioritize
    preemptVerb: preempt
    bindVerb: bind
    nodeCacheCapable: true
    # Skipping the extender would bind part of a set.
    ignorable: false
    # Outweighs all of the scheduler's own scores together.
    weight: 15
    # Longer than /bind waits for the rest of a set.
    httpTimeout: 30s
{{- end }}
