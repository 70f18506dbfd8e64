{{- with .Values.policy }}
apiVersion: stowplan.dev/v1alpha1
kind: PlacementPolicy
metadata:
  name: default
  labels: {{- include "stowplan.labels" $ | nindent 4 }}
spec: {{- toYaml . | nindent 2 }}
{{- end }}
