{{/* These take (dict "root" $ "app" NAME). */}}
{{- define "portal.labels" -}}
app.kubernetes.io/instance: {{ quote .root.Release.Name }}
app.kubernetes.io/name: {{ .app }}
{{- end }}

{{- define "portal.podMetadata" -}}
labels:
  {{- include "portal.labels" . | nindent 2 }}
annotations:
  {{- include "gitlab-feature-flags.podAnnotations" . | nindent 2 }}
{{- end }}

{{/* The Pod template of a Job. */}}
{{- define "portal.task" -}}
metadata:
  {{- include "portal.podMetadata" . | nindent 2 }}
spec:
  restartPolicy: Never
  containers:
    - name: {{ .app }}
      image: {{ quote .root.Values.image }}
      command: [/bin/sh, -c, "echo ran with $(env | grep ^FF_)"]
{{- end }}
