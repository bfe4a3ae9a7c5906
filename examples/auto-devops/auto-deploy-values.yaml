# For Auto DevOps, as .gitlab/auto-deploy-values.yaml. Each environment gets its own flags, and a review app those scoped review/*.
customResources:
  flags:
    apiVersion: icvr.xyz/v1alpha1
    kind: GitLabFeatureFlags
    metadata:
      name: "{{ .Release.Name }}-ff"
    spec:
      storeRef: {name: company-gitlab}
      gitlabProjectId: 1217
      environmentScope: "{{ .Values.gitlab.envName }}"
      filter: {omitDisabled: true}
      inject:
        podSelector:
          matchLabels: {release: "{{ .Release.Name }}"}
      reload: {strategy: Native}
