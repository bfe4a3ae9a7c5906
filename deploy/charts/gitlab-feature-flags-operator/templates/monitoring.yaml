{{- with .Values.monitoring.serviceMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  namespace: {{ $.Release.Namespace }}
  name: {{ include "glff.name" $ }}
  labels:
    {{- include "glff.labels" (list $ .labels) | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "glff.selector" $ | nindent 6 }}
  endpoints:
    # honorLabels keeps each resource's namespace in place of the operator's.
    - port: metrics
      interval: {{ .interval }}
      honorLabels: true
      {{- with .metricRelabelings }}
      metricRelabelings: {{ toJson . }}
      {{- end }}
{{- end }}
{{- end }}
{{- with .Values.monitoring.alerts }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  namespace: {{ $.Release.Namespace }}
  name: {{ include "glff.name" $ }}
  labels:
    {{- include "glff.labels" (list $ .labels) | nindent 4 }}
spec:
  {{- $.Files.Get "files/alerts.yaml" | replace "docs/on-call.md" (regexReplaceAll "operations([^/]*/?)$" .runbookUrl "on-call${1}") | replace "docs/operations.md" .runbookUrl | replace "> 1800" (printf "> %d" (int .staleSyncSeconds)) | trim | nindent 2 }}
  {{- if .flagChanges }}
  {{- $.Files.Get "files/flag-changes.yaml" | trimPrefix "groups:\n" | nindent 2 }}
  {{- end }}
{{- end }}
{{- end }}
{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  namespace: {{ $.Release.Namespace }}
  name: {{ include "glff.name" $ }}
  labels:
    {{- include "glff.labels" (list $ .labels) | nindent 4 }}
data:
  glff.json: {{ $.Files.Get "files/dashboard.json" | quote }}
{{- end }}
{{- end }}
