{{- /* `helm upgrade --reuse-values` from a release without this value leaves it unset. */}}
{{- if dig "enabled" true (.Values.flowSchema | default dict) }}
{{- $name := include "stowplan.name" . }}
# Kubernetes gives this priority only to the Leases of kube-system. Without it, a burst of bindings can delay a renewal.
apiVersion: flowcontrol.apiserver.k8s.io/v1
kind: FlowSchema
metadata:
  name: {{ $name }}-leader-election
  labels: {{- include "stowplan.labels" . | nindent 4 }}
spec:
  priorityLevelConfiguration: {name: leader-election}
  matchingPrecedence: 200
  distinguisherMethod: {type: ByUser}
  rules:
    - subjects:
        - kind: ServiceAccount
          serviceAccount: {name: {{ $name }}, namespace: {{ .Release.Namespace | quote }}}
      resourceRules:
        - apiGroups: [coordination.k8s.io]
          resources: [leases]
          namespaces: [{{ .Release.Namespace | quote }}]
          verbs: [create, get, update]
{{- end }}
