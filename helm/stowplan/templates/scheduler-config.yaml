{{- if include "stowplan.ownScheduler" . }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "stowplan.name" . }}-scheduler
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "stowplan.labels" . | nindent 4 }}
data:
  scheduler-config.yaml: | {{- include "stowplan.schedulerConfig" . | nindent 4 }}
{{- end }}
