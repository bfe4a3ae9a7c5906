# The operator itself, under Argo CD. Its token is the Secret gitlab-token in its namespace, which you provide.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: glff
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://gitlab.example.com/devops/glff.git
    targetRevision: main
    path: deploy/charts/gitlab-feature-flags-operator
    helm:
      # Your GitLab and your allow list go into your copy of this file.
      valueFiles: [values-production.yaml]
      valuesObject:
        image: {repository: registry.example.com/infra/glff, tag: "0.3.0"}
  destination: {server: "https://kubernetes.default.svc", namespace: gitlab-feature-flags-operator}
  # The chart leaves caBundle out, so the one that the operator fills in is no difference.
  syncPolicy:
    automated: {selfHeal: true, prune: true}
    syncOptions: [CreateNamespace=true]
