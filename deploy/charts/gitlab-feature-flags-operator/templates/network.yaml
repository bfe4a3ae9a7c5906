{{- with .Values.hook.ingress }}
{{- if .enabled }}
{{- if not $.Values.hook.enabled }}{{ fail "hook.ingress.enabled needs hook.enabled" }}{{ end }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "glff.metadata" $ | nindent 2 }}
  annotations: {{ toJson .annotations }}
spec:
  {{- with .className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- if .tlsSecretName }}
  tls:
    - {hosts: [{{ quote .host }}], secretName: {{ quote .tlsSecretName }}}
  {{- end }}
  rules:
    - host: {{ required "hook.ingress.host is required" .host | quote }}
      http:
        paths:
          - path: /hooks/gitlab
            pathType: Exact
            backend:
              service: {name: {{ include "glff.name" $ }}, port: {name: hook}}
{{- end }}
{{- end }}
{{- with .Values.networkPolicy }}
{{- if .enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "glff.metadata" $ | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "glff.selector" $ | nindent 6 }}
  policyTypes: [Ingress{{ if .egress }}, Egress{{ end }}]
  ingress:
    {{- range $port, $peers := dict "webhook" .webhookFrom "admin" .metricsFrom "hook" .hookFrom }}
    - ports: [{port: {{ $port }}}]
      {{- with $peers }}
      from: {{ toJson . }}
      {{- end }}
    {{- end }}
  {{- with .egress }}
  egress: {{ toJson . }}
  {{- end }}
{{- end }}
{{- end }}
