{{- range .Values.clusterStores }}
{{- $spec := omit . "name" }}
{{- if .auth.existingSecret }}
{{- $_ := set $spec "auth" (dict "secretRef" (set (pick .auth "key" "namespace") "name" .auth.existingSecret)) }}
{{- end }}
---
apiVersion: icvr.xyz/v1alpha1
kind: ClusterGitLabStore
metadata:
  name: {{ quote .name }}
  {{- include "glff.commonLabels" $ }}
spec:
  {{- toYaml $spec | nindent 2 }}
{{- end }}
