{{- /*
Helm deletes the operator's permissions together with its pods, so the operator cannot clean up after itself. This Job
runs once both are gone, when nothing can start another move. Helm creates a hook's objects in the order of their weights.
*/}}
{{- $name := printf "%s-cleanup" (include "stowplan.name" .) }}
{{- define "stowplan.cleanupHook" -}}
helm.sh/hook: post-delete
helm.sh/hook-weight: {{ . | quote }}
helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "stowplan.labels" . | nindent 4 }}
  annotations: {{- include "stowplan.cleanupHook" 0 | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels: {{- include "stowplan.labels" . | nindent 4 }}
  annotations: {{- include "stowplan.cleanupHook" 0 | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [pods, nodes]
    verbs: [get, list, patch]
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  - apiGroups: [apps]
    resources: [deployments, replicasets]
    verbs: [list]
  - apiGroups: [karpenter.sh]
    resources: [nodeclaims]
    verbs: [delete, list, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}
  labels: {{- include "stowplan.labels" . | nindent 4 }}
  annotations: {{- include "stowplan.cleanupHook" 1 | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "stowplan.labels" . | nindent 4 }}
  annotations: {{- include "stowplan.cleanupHook" 2 | nindent 4 }}
spec:
  backoffLimit: 2
  # Shorter than Helm's own timeout.
  activeDeadlineSeconds: 240
  template:
    spec:
      restartPolicy: Never
      serviceAccountName: {{ $name }}
      enableServiceLinks: false
      securityContext: {{- include "stowplan.podSecurity" . | nindent 8 }}
      containers:
        - name: cleanup
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [cleanup]
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext: {{- include "stowplan.containerSecurity" . | nindent 12 }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{- toYaml . | nindent 8 }}
      {{- end }}
      # It may need the very nodes whose taint it lifts.
      tolerations: {{- toYaml (append .Values.tolerations (dict "key" "stowplan.dev/emptying" "operator" "Exists")) | nindent 8 }}
