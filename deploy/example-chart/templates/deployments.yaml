apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}-settings
data:
  LOG_LEVEL: info
{{- range $name := list "scheduler" "web" }}
{{- $app := dict "root" $ "app" $name }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $.Release.Name }}-{{ $name }}
spec:
  selector:
    matchLabels:
      {{- include "portal.labels" $app | nindent 6 }}
  template:
    metadata:
      {{- include "portal.podMetadata" $app | nindent 6 }}
    spec:
      containers:
        - name: {{ $name }}
          image: {{ quote $.Values.image }}
          command: [/bin/sh, -c, "trap exit TERM; echo $GREETING with $(env | grep ^FF_); httpd -f -p 8080 & wait"]
          env:
            - {name: GREETING, value: {{ quote $.Values.greeting }}}
          envFrom:
            - configMapRef: {name: {{ $.Release.Name }}-settings}
          readinessProbe:
            tcpSocket: {port: 8080}
            periodSeconds: 2
{{- end }}
