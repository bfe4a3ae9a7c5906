{{/* Fixed, whatever the release is called: a cluster has one operator, and its flags default to this name. */}}
{{- define "glff.name" -}}gitlab-feature-flags-operator{{- end }}

{{- define "glff.selector" -}}
app.kubernetes.io/name: {{ include "glff.name" . }}
app.kubernetes.io/component: webhook
{{- end }}

{{/* Takes the root context and further labels. Those of the selector always win. */}}
{{- define "glff.labels" -}}
{{- $root := index . 0 -}}
{{- merge (include "glff.selector" $root | fromYaml) (index . 1 | default dict) ($root.Values.commonLabels | default dict) | toYaml -}}
{{- end }}

{{- define "glff.commonLabels" -}}
{{- with .Values.commonLabels }}
  labels: {{ toJson . }}
{{- end }}
{{- end }}

{{- define "glff.clusterMetadata" -}}
name: {{ include "glff.name" . }}
labels:
  {{- include "glff.labels" (list . dict) | nindent 2 }}
{{- end }}

{{/* `helm upgrade --reuse-values` brings no defaults for values that are newer than the release, so they are repeated here. */}}
{{- define "glff.webhookPort" -}}{{ (.Values.webhook).port | default 8443 | int }}{{- end }}
{{- define "glff.adminPort" -}}{{ (.Values.admin).port | default 8080 | int }}{{- end }}
{{- define "glff.hookPort" -}}{{ if .Values.hostNetwork }}{{ int .Values.hook.port }}{{ else }}8081{{ end }}{{- end }}

{{/* As for Docker, a first part with a dot or a port is a registry. It replaces the chart's placeholder. */}}
{{- define "glff.image" -}}
{{- with .Values.image }}
{{- $namesRegistry := regexMatch "^([^/]*[.:][^/]*|localhost)/" .repository }}
{{- $registry := ternary "" .registry (and $namesRegistry (eq (toString .registry) "registry.example.com/infra")) }}
{{- list $registry .repository | compact | join "/" }}:{{ default $.Chart.AppVersion .tag }}{{ with .digest }}@{{ . }}{{ end }}
{{- end }}
{{- end }}

{{/* Takes the root context and further expressions. */}}
{{- define "glff.namespaceSelector" -}}
{{- $root := index . 0 -}}
{{- $own := ($root.Values.webhook).namespaceSelector | default dict -}}
{{- $excluded := concat (list "kube-system" $root.Release.Namespace) (($root.Values.webhook).excludeNamespaces | default list) | uniq -}}
namespaceSelector:
  {{- with $own.matchLabels }}
  matchLabels: {{ toJson . }}
  {{- end }}
  matchExpressions:
    {{- range concat (list (dict "key" "kubernetes.io/metadata.name" "operator" "NotIn" "values" $excluded)) (index . 1) ($own.matchExpressions | default list) }}
    - {{ toJson . }}
    {{- end }}
    {{- with $root.Values.namespaces }}
    - {{ dict "key" "kubernetes.io/metadata.name" "operator" "In" "values" (uniq .) | toJson }}
    {{- end }}
{{- end }}

{{- define "glff.metadata" -}}
namespace: {{ .Release.Namespace }}
{{ include "glff.clusterMetadata" . }}
{{- end }}

{{- define "glff.webhookMetadata" -}}
{{ include "glff.clusterMetadata" . }}
{{- /* AKS would add to each namespaceSelector, and every later upgrade would conflict with that. */}}
{{- $annotations := dict "admissions.enforcer/disabled" "true" }}
{{- if .Values.certManager.enabled }}
{{- $_ := set $annotations "cert-manager.io/inject-ca-from" (printf "%s/%s" .Release.Namespace (include "glff.name" .)) }}
{{- end }}
annotations:
  {{- merge (dict) ((.Values.webhook).annotations | default dict) $annotations | toYaml | nindent 2 }}
{{- end }}

{{/* There is no caBundle: the operator or cert-manager is its one writer. Takes the root context and a path. */}}
{{- define "glff.webhook" -}}
{{- $root := index . 0 -}}
admissionReviewVersions: [v1]
sideEffects: None
timeoutSeconds: {{ ($root.Values.webhook).timeoutSeconds | default 5 | int }}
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
