{{- define "stowplan.webhook" -}}
# The replicas write the caBundle.
clientConfig:
  service:
    name: {{ include "stowplan.name" .root }}-webhook
    namespace: {{ .root.Release.Namespace | quote }}
    port: {{ include "stowplan.webhookPort" .root }}
    path: /{{ .resource }}
rules:
  - operations: [CREATE]
    apiGroups: [{{ .group | quote }}]
    apiVersions: [{{ .version }}]
    resources: [{{ .resource }}]
    scope: "*"
failurePolicy: Ignore
timeoutSeconds: 2
sideEffects: None
admissionReviewVersions: [v1]
{{- end }}
{{- if include "stowplan.adopts" . }}
{{- $name := printf "%s-webhook" (include "stowplan.name" .) }}
{{- $label := "stowplan.dev/adopt" }}
{{- $notOurs := dict "key" "kubernetes.io/metadata.name" "operator" "NotIn" "values" (list .Release.Namespace) }}
{{- $unnamed := "object.spec.schedulerName == 'default-scheduler'" }}
{{- /* No pod matches two of these, so none waits for more than one call. */}}
{{- $named := printf "object.spec.schedulerName == '%s'" .Values.schedulerName }}
{{- $webhooks := list (dict "name" "named" "namespaces" (list $notOurs) "if" $named) }}
{{- $labelled := dict "key" $label "operator" "In" "values" (list "moves" "all") }}
{{- $webhooks = append $webhooks (dict "name" "labelled" "namespaces" (list $notOurs $labelled) "if" $unnamed) }}
{{- if ne .Values.adopt "labelled" }}
{{- $unlabelled := dict "key" $label "operator" "DoesNotExist" }}
{{- $if := printf "%s && !request.namespace.matches('^(kube|openshift|gke)-')" $unnamed }}
{{- $webhooks = append $webhooks (dict "name" "unlabelled" "namespaces" (list $notOurs $unlabelled) "if" $if) }}
{{- end }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ $name }}
  labels: {{- include "stowplan.labels" . | nindent 4 }}
webhooks:
  {{- range $webhooks }}
  - name: {{ .name }}.pods.stowplan.dev
    {{- include "stowplan.webhook" (dict "root" $ "group" "" "version" "v1" "resource" "pods") | nindent 4 }}
    namespaceSelector:
      matchExpressions: {{- toYaml .namespaces | nindent 8 }}
    matchConditions:
      - name: scheduler
        expression: {{ printf "!has(object.spec.nodeName) && %s" .if | quote }}
  {{- end }}
  # The leader's dry runs, which tell it whether the API server reaches the webhook.
  - name: probe.stowplan.dev
    {{- include "stowplan.webhook" (dict "root" $ "group" "stowplan.dev" "version" "v1alpha1" "resource" "migrationplans") | nindent 4 }}
    objectSelector:
      matchLabels: {stowplan.dev/probe: asked}
---
# RBAC cannot limit a patch to one field. Without this, the operator could point its webhook at any other resource.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "stowplan.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - operations: [UPDATE]
        apiGroups: [admissionregistration.k8s.io]
        apiVersions: [v1]
        resources: [mutatingwebhookconfigurations]
        resourceNames: [{{ $name }}]
  matchConditions:
    - name: operator
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:{{ include "stowplan.name" . }}'
  validations:
    - message: Stowplan may change only the caBundle of its webhook.
      expression: >-
        object.webhooks.size() == oldObject.webhooks.size() && object.webhooks.all(new, oldObject.webhooks.exists(old,
        {{- range list "name" "clientConfig.?service" "?rules" "?namespaceSelector" "?objectSelector" "?matchConditions" "?matchPolicy" "?reinvocationPolicy" "?failurePolicy" }}
        new.{{ . }} == old.{{ . }} &&
        {{- end }}
        new.?timeoutSeconds == old.?timeoutSeconds))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "stowplan.labels" . | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
{{- end }}
