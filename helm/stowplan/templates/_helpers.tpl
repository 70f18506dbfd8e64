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

{{/* Each of these two is "true" or empty. */}}
{{- define "stowplan.ownScheduler" -}}
{{- if and (eq .Values.binding "extender") .Values.scheduler.enabled }}true{{ end -}}
{{- end }}

{{- define "stowplan.attached" -}}
{{- if and (eq .Values.binding "extender") (not .Values.scheduler.enabled) }}true{{ end -}}
{{- end }}

{{/* A provider's suffix, as in v1.37.2-eks-1a2b, is in no image's tag. */}}
{{- define "stowplan.schedulerTag" -}}
{{- .Values.scheduler.image.tag | default (regexFind "^v1\\.[0-9]+\\.[0-9]+" .Capabilities.KubeVersion.Version) | default "v1.37.2" -}}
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
