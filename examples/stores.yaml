# The platform's store. Its token is in the Secret gitlab-token, in the operator's namespace.
apiVersion: icvr.xyz/v1alpha1
kind: ClusterGitLabStore
metadata:
  name: company-gitlab
spec:
  url: https://gitlab.example.com
  auth:
    secretRef: {name: gitlab-token}
  webhookSecretRef: {name: gitlab-hook}
  allow:
    - namespaceSelector:
        matchLabels: {team: docs}
      projects: [1217, "docs/*"]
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
  environments: {prod: production, production: production}
