apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "glff.metadata" . | nindent 2 }}
spec:
  replicas: {{ int .Values.replicaCount }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      {{- include "glff.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "glff.selector" . | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "glff.name" . }}
      # A Service called glff-feature would otherwise give variables that read as feature gates.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      {{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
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
          {{- with .Values.image }}
          image: {{ printf "%s:%s" (list .registry .repository | compact | join "/") (default $.Chart.AppVersion .tag) | quote }}
          imagePullPolicy: {{ .pullPolicy }}
          {{- end }}
          args:
            - serve
            - --min-refresh-interval={{ .Values.minRefreshInterval }}
            - --removal-delay={{ .Values.removalDelay }}
            - --stale-after={{ .Values.staleAfter }}
            - --log-format={{ .Values.logFormat }}
            - --log-level={{ .Values.logLevel }}
            {{- with .Values.allowedGitlabHosts }}
            - {{ printf "--allowed-gitlab-hosts=%s" (join "," .) | quote }}
            {{- end }}
            {{- range $gate, $on := .Values.featureGates }}
            - --feature-gates={{ $gate }}={{ $on }}
            {{- end }}
            {{- if .Values.hook.enabled }}
            - --hook-listen=0.0.0.0:8081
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
            - {name: webhook, containerPort: 8443}
            - {name: admin, containerPort: 8080}
            {{- if .Values.hook.enabled }}
            - {name: hook, containerPort: 8081}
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
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
      {{- if .Values.certManager.enabled }}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: {{ include "glff.name" . }}-tls}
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
