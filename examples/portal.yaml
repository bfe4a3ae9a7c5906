# The README's resource for production, and a Deployment that gets its flags without naming them.
apiVersion: icvr.xyz/v1alpha1
kind: GitLabFeatureFlags
metadata:
  name: portal
  annotations: {argocd.argoproj.io/sync-wave: "-1"}   # before the Deployment, which then starts with its flags
spec:
  storeRef: {name: company-gitlab}
  gitlabProjectId: 1217
  environmentScope: production
  refreshInterval: 30s
  filter: {omitDisabled: true}
  inject:
    podSelector:
      matchLabels: {app: portal}
  reload:
    strategy: Native
    onFailure: Revert
    skipTrial: ["kill_*"]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: portal
  annotations: {gitlab-feature-flags.icvr.xyz/canary: "true"}   # it tries each change first
spec:
  selector:
    matchLabels: {app: portal}
  template:
    metadata:
      labels: {app: portal}
    spec:
      containers:
        - name: web
          image: registry.example.com/docs/portal:1.4.2
