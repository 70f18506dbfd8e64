{{- $name := include "stowplan.name" . }}
{{- $ownScheduler := include "stowplan.ownScheduler" . }}
{{- $secrets := dict "token" .Values.prometheus.tokenSecret "ca" .Values.prometheus.caSecret }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "stowplan.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "stowplan.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "stowplan.selector" . | nindent 8 }}
      annotations:
        kubectl.kubernetes.io/default-container: operator
        # The volume holds nothing that a new pod would miss.
        cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes: tmp
        {{- if $ownScheduler }}
        checksum/scheduler-config: {{ include "stowplan.schedulerConfig" . | sha256sum }}
        {{- end }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      serviceAccountName: {{ $name }}
      enableServiceLinks: false
      securityContext: {{- include "stowplan.podSecurity" . | nindent 8 }}
      containers:
        - name: operator
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - run
            - --binding={{ .Values.binding }}
            - --scheduler-name={{ .Values.schedulerName }}
            - --lease-name={{ $name }}
            - --extender-address={{ if not (include "stowplan.attached" .) }}127.0.0.1{{ end }}:8888
            - --metrics-address=:9090
            - --advertise-host=$(POD_IP)
            - --log-level={{ .Values.logLevel }}
            {{- if include "stowplan.adopts" . }}
            - --adopt={{ .Values.adopt }}
            - --webhook-address=:{{ include "stowplan.webhookPort" . }}
            - --webhook-name={{ $name }}-webhook
            {{- end }}
            {{- with .Values.dask.address }}
            - {{ printf "--dask=%s" . | quote }}
            {{- end }}
            {{- with .Values.prometheus.url }}
            - {{ printf "--prometheus-url=%s" . | quote }}
            {{- end }}
            {{- range .Values.prometheus.matchers }}
            - {{ printf "--prometheus-match=%s" . | quote }}
            {{- end }}
            {{- range $header, $value := .Values.prometheus.headers }}
            - {{ printf "--prometheus-header=%s: %s" $header $value | quote }}
            {{- end }}
            {{- if $secrets.token }}
            - --prometheus-token-file=/etc/prometheus-token/token
            {{- end }}
            {{- if $secrets.ca }}
            - --prometheus-ca-file=/etc/prometheus-ca/ca.crt
            {{- end }}
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: metrics, containerPort: 9090}
            {{- if include "stowplan.attached" . }}
            - {name: extender, containerPort: 8888}
            {{- end }}
            {{- if include "stowplan.adopts" . }}
            - {name: webhook, containerPort: {{ include "stowplan.webhookPort" . }}}
            {{- end }}
          startupProbe: &starts
            httpGet: {path: /healthz, port: 9090}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 150
          livenessProbe: &lives
            httpGet: {path: /healthz, port: 9090}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: 9090}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext: {{- include "stowplan.containerSecurity" . | nindent 12 }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            {{- range $role, $secret := $secrets }}{{ if $secret }}
            - {name: prometheus-{{ $role }}, mountPath: /etc/prometheus-{{ $role }}, readOnly: true}
            {{- end }}{{ end }}
        {{- if $ownScheduler }}
        - name: scheduler
          image: "{{ .Values.scheduler.image.repository }}:{{ include "stowplan.schedulerTag" . }}"
          imagePullPolicy: {{ .Values.scheduler.image.pullPolicy }}
          command: [kube-scheduler]
          args:
            - --config=/etc/stowplan/scheduler-config.yaml
            - --authentication-skip-lookup
            {{- with include "stowplan.featureGates" . }}
            - {{ printf "--feature-gates=%s" . | quote }}
            {{- end }}
            {{- range .Values.scheduler.extraArgs }}
            - {{ . | quote }}
            {{- end }}
          # These two probe the operator. A scheduler that cannot reach it is ended, and so gives up its Lease.
          startupProbe: *starts
          livenessProbe: *lives
          readinessProbe:
            httpGet: {path: /readyz, port: 10259, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{- toYaml .Values.scheduler.resources | nindent 12 }}
          securityContext: {{- include "stowplan.containerSecurity" . | nindent 12 }}
          volumeMounts:
            - {name: scheduler-config, mountPath: /etc/stowplan, readOnly: true}
        {{- end }}
      volumes:
        - {name: tmp, emptyDir: {}}
        {{- range $role, $secret := $secrets }}{{ if $secret }}
        - name: prometheus-{{ $role }}
          secret: {secretName: {{ $secret | quote }}}
        {{- end }}{{ end }}
        {{- if $ownScheduler }}
        - name: scheduler-config
          configMap: {name: {{ $name }}-scheduler}
        {{- end }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ . | quote }}
      {{- end }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations: {{- toYaml . | nindent 8 }}
      {{- end }}
      affinity:
        {{- if .Values.affinity }}{{ toYaml .Values.affinity | nindent 8 }}
        {{- else }}
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "stowplan.selector" . | nindent 20 }}
        {{- end }}
{{- if gt (int .Values.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "stowplan.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "stowplan.selector" . | nindent 6 }}
{{- end }}
