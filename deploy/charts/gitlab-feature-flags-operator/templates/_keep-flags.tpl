{{/*
The match conditions of webhook.keepFlags. CEL has no variables here, so these templates stand in for them.
A condition that errs would refuse the update, so every field is read as an optional one.
*/}}

{{/* The Pod template of "object" or "oldObject". */}}
{{- define "glff.cel.template" -}}
{{ . }}.?spec.?jobTemplate.orValue({{ . }}).?spec.?template
{{- end }}

{{/* One of our annotations on a Pod template. Takes the object and the annotation's name. */}}
{{- define "glff.cel.annotation" -}}
{{ include "glff.cel.template" (first .) }}.?metadata.?annotations[?"gitlab-feature-flags.icvr.xyz/{{ last . }}"].orValue("")
{{- end }}

{{/* A template's containers and init containers. */}}
{{- define "glff.cel.containers" -}}
({{ include "glff.cel.template" . }}.?spec.?containers.orValue([])
  + {{ include "glff.cel.template" . }}.?spec.?initContainers.orValue([]))
{{- end }}

{{/* How many of those get the Secret in the CEL variable "secret", as variables or as files. */}}
{{- define "glff.cel.readers" -}}
{{ include "glff.cel.containers" . }}.filter(container,
  container.?envFrom.orValue([]).exists(entry, entry.?secretRef.?name.orValue("") == secret)
  || {{ include "glff.cel.template" . }}.?spec.?volumes.orValue([]).exists(volume,
    volume.?secret.?secretName.orValue("") == secret
    && container.?volumeMounts.orValue([]).exists(mount, mount.?name == volume.?name))).size()
{{- end }}

{{/* Fewer containers may get a Secret only if all that are left do, as after the removal of a sidecar. */}}
{{- define "glff.cel.losesFlags" -}}
{{ include "glff.cel.annotation" (list "oldObject" "injected") }}.split(",").exists(secret, secret != ""
  && [
    {{- include "glff.cel.readers" "oldObject" | nindent 4 }},
    {{- include "glff.cel.containers" "object" | nindent 4 }}.size()
  ].all(count, count >
    {{- include "glff.cel.readers" "object" | nindent 4 }}))
|| ({{ include "glff.cel.annotation" (list "oldObject" "pod-secrets") }} != ""
  && {{ include "glff.cel.annotation" (list "object" "pod-secrets") }} == "")
{{- end }}
