{{/* Fixed, whatever the release is called: a cluster has one operator, and its flags default to this name. */}}
{{- define "glff.name" -}}gitlab-feature-flags-operator{{- end }}

{{- define "glff.selector" -}}
app.kubernetes.io/name: {{ include "glff.name" . }}
app.kubernetes.io/component: webhook
{{- end }}

{{- define "glff.clusterMetadata" -}}
name: {{ include "glff.name" . }}
labels:
  {{- include "glff.selector" . | nindent 2 }}
{{- end }}

{{- define "glff.metadata" -}}
namespace: {{ .Release.Namespace }}
{{ include "glff.clusterMetadata" . }}
{{- end }}

{{- define "glff.webhookMetadata" -}}
{{ include "glff.clusterMetadata" . }}
{{- if .Values.certManager.enabled }}
annotations:
  cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ include "glff.name" . }}
{{- end }}
{{- end }}

{{/* There is no caBundle: the operator or cert-manager is its one writer. Takes the root context and a path. */}}
{{- define "glff.webhook" -}}
{{- $root := index . 0 -}}
admissionReviewVersions: [v1]
sideEffects: None
timeoutSeconds: 5
clientConfig:
  service:
    name: {{ include "glff.name" $root }}
    namespace: {{ $root.Release.Namespace }}
    path: {{ index . 1 }}
    port: {{ int $root.Values.service.port }}
{{- end }}

{{- define "glff.unlessBeingDeleted" -}}
matchConditions:
  - name: not-being-deleted
    expression: oldObject == null || !has(oldObject.metadata.deletionTimestamp)
{{- end }}
