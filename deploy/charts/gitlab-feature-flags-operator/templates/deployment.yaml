apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "glff.metadata" . | nindent 2 }}
spec:
  replicas: {{ int .Values.replicaCount }}
  strategy:
    {{- if .Values.hostNetwork }}
    # A node has each port once, so there may be no room for one more replica.
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
    {{- else }}
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- end }}
  selector:
    matchLabels:
      {{- include "glff.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "glff.labels" (list . .Values.podLabels) | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "glff.name" . }}
      # A Service called glff-feature would otherwise give variables that read as feature gates.
      enableServiceLinks: false
      securityContext:
        {{- $podDefaults := dict "runAsNonRoot" true "seccompProfile" (dict "type" "RuntimeDefault") }}
        {{- mergeOverwrite $podDefaults (.Values.podSecurityContext | default dict) | toYaml | nindent 8 }}
      {{- if and .Values.hostNetwork (not .Values.dnsPolicy) }}
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      {{- range $field := list "hostNetwork" "dnsPolicy" "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
      {{- with get $.Values $field }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- if not .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "glff.selector" . | nindent 14 }}
      {{- end }}
      containers:
        - name: glff
          image: {{ include "glff.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - serve
            - --min-refresh-interval={{ .Values.minRefreshInterval }}
            - --removal-delay={{ .Values.removalDelay }}
            - --stale-after={{ .Values.staleAfter }}
            - --log-format={{ .Values.logFormat }}
            - --log-level={{ .Values.logLevel }}
            {{- with .Values.namespaces }}
            - {{ printf "--namespaces=%s" (join "," .) | quote }}
            {{- end }}
            {{- with .Values.allowedGitlabHosts }}
            - {{ printf "--allowed-gitlab-hosts=%s" (join "," .) | quote }}
            {{- end }}
            {{- range $gate, $on := .Values.featureGates }}
            - --feature-gates={{ $gate }}={{ $on }}
            {{- end }}
            {{- if ne (include "glff.webhookPort" .) "8443" }}
            - --listen=:{{ include "glff.webhookPort" . }}
            {{- end }}
            {{- if ne (include "glff.adminPort" .) "8080" }}
            - --admin-listen=:{{ include "glff.adminPort" . }}
            {{- end }}
            {{- if .Values.hook.enabled }}
            - --hook-listen=:{{ include "glff.hookPort" . }}
            {{- end }}
            {{- with (.Values.webhook).excludeNamespaces }}
            - {{ printf "--exclude-namespaces=%s" (join "," .) | quote }}
            {{- end }}
            {{- with (.Values.webhook).namespaceSelector }}
            - {{ printf "--namespace-selector=%s" (toJson .) | quote }}
            {{- end }}
            {{- range $flag, $value := dict "url" (.Values.prometheus).url "token-file" (.Values.prometheus).tokenFile "ca-file" (.Values.prometheus).caFile }}
            {{- if $value }}
            - {{ printf "--prometheus-%s=%s" $flag $value | quote }}
            {{- end }}
            {{- end }}
            {{- range $name, $value := (.Values.prometheus).headers }}
            - {{ printf "--prometheus-header=%s: %s" $name (kindIs "string" $value | ternary $value (toJson $value)) | quote }}
            {{- end }}
            {{- if .Values.certManager.enabled }}
            - --tls-cert-file=/tls/tls.crt
            - --tls-key-file=/tls/tls.key
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            - name: GLFF_NAMESPACE
              valueFrom:
                fieldRef: {apiVersion: v1, fieldPath: metadata.namespace}
            {{- $proxy := .Values.proxy }}
            {{- range $name, $value := dict "GITLAB_FF_DEFAULT_ENVIRONMENT_SCOPE" .Values.defaultEnvironmentScope "HTTP_PROXY" $proxy.httpProxy "HTTPS_PROXY" $proxy.httpsProxy "NO_PROXY" $proxy.noProxy }}
            {{- if $value }}
            - {name: {{ $name }}, value: {{ quote $value }}}
            {{- end }}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: webhook, containerPort: {{ include "glff.webhookPort" . }}}
            - {name: admin, containerPort: {{ include "glff.adminPort" . }}}
            {{- if .Values.hook.enabled }}
            - {name: hook, containerPort: {{ include "glff.hookPort" . }}}
            {{- end }}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- $defaults := dict "allowPrivilegeEscalation" false "readOnlyRootFilesystem" true "capabilities" (dict "drop" (list "ALL")) }}
            {{- mergeOverwrite $defaults (.Values.securityContext | default dict) | toYaml | nindent 12 }}
      {{- $mounts := .Values.extraVolumeMounts | default list }}
      {{- $volumes := .Values.extraVolumes | default list }}
      {{- if .Values.certManager.enabled }}
      {{- $mounts = prepend $mounts (dict "name" "tls" "mountPath" "/tls" "readOnly" true) }}
      {{- $volumes = prepend $volumes (dict "name" "tls" "secret" (dict "secretName" (printf "%s-tls" (include "glff.name" .)))) }}
      {{- end }}
          {{- with $mounts }}
          volumeMounts: {{ toJson . }}
          {{- end }}
      {{- with $volumes }}
      volumes: {{ toJson . }}
      {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "glff.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "glff.selector" . | nindent 4 }}
  ports:
    - {name: webhook, port: {{ int .Values.service.port }}, targetPort: webhook}
    - {name: metrics, port: 8080, targetPort: admin}
    {{- if .Values.hook.enabled }}
    - {name: hook, port: {{ int .Values.hook.port }}, targetPort: hook}
    {{- end }}
{{- if gt (int .Values.replicaCount) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "glff.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "glff.selector" . | nindent 6 }}
{{- end }}
