{{- $name := include "stowplan.name" . }}
{{- $ports := dict "metrics" 9090 }}
{{- if include "stowplan.attached" . }}{{ $_ := set $ports "extender" 8888 }}{{ end }}
{{- if include "stowplan.adopts" . }}{{ $_ := set $ports "webhook" (include "stowplan.webhookPort" .) }}{{ end }}
{{- range $role, $port := $ports }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-{{ $role }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "stowplan.labels" $ | nindent 4 }}
    app.kubernetes.io/component: {{ $role }}
spec:
  selector: {{- include "stowplan.selector" $ | nindent 4 }}
  ports:
    - {name: {{ $role }}, port: {{ $port }}, targetPort: {{ $role }}}
{{- end }}
{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "stowplan.labels" . | nindent 4 }}
    {{- with .Values.serviceMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  selector:
    matchLabels:
      {{- include "stowplan.selector" . | nindent 6 }}
      app.kubernetes.io/component: metrics
  endpoints:
    - {port: metrics, path: /metrics, interval: {{ .Values.serviceMonitor.interval }}}
{{- end }}
