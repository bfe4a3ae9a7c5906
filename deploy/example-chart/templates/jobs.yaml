apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ .Release.Name }}-report
spec:
  schedule: "0 3 * * *"
  jobTemplate:
    spec:
      template:
        {{- include "portal.task" (dict "root" $ "app" "report") | nindent 8 }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ .Release.Name }}-migrate
  labels:
    {{- include "portal.labels" (dict "root" $ "app" "migrate") | nindent 4 }}
  annotations:
    # A pre-install hook would run before the release's flags exist.
    helm.sh/hook: post-install,pre-upgrade
spec:
  template:
    {{- include "portal.task" (dict "root" $ "app" "migrate") | nindent 4 }}
