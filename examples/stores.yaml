# The platform's store, as the operator's values-production.yaml makes it. Its token is in the Secret gitlab-token, in the operator's namespace.
apiVersion: icvr.xyz/v1alpha1
kind: ClusterGitLabStore
metadata:
  name: company-gitlab
spec:
  url: https://gitlab.example.com
  auth:
    secretRef: {name: gitlab-token}
  environmentNames: Full
  readyWhen: HasValues
  allow:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: portal-production}
      projects: [1217]
---
# A team's own store, with a token from the team's namespace.
apiVersion: icvr.xyz/v1alpha1
kind: GitLabStore
metadata:
  name: docs
spec:
  url: https://gitlab.example.com
  auth:
    secretRef: {name: gitlab-token}
  webhookSecretRef: {name: gitlab-hook}
  environmentNames: Full
  readyWhen: HasValues
