# The operator, from your copy of this repository. Its token is the Secret gitlab-token in its namespace, which you provide.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: glff
  namespace: flux-system
spec:
  url: https://gitlab.example.com/devops/glff.git
  ref: {branch: main}
  interval: 10m
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata:
  name: glff
  namespace: flux-system
spec:
  releaseName: glff
  targetNamespace: gitlab-feature-flags-operator
  interval: 10m
  chart:
    spec:
      sourceRef: {kind: GitRepository, name: glff}
      chart: deploy/charts/gitlab-feature-flags-operator
      reconcileStrategy: Revision
      # Your GitLab and your allow list go into your copy of the second file.
      valuesFiles:
        - deploy/charts/gitlab-feature-flags-operator/values.yaml
        - deploy/charts/gitlab-feature-flags-operator/values-production.yaml
  values:
    image: {repository: registry.example.com/infra/glff, tag: "0.3.0"}
  install: {createNamespace: true}
  # Flux leaves a chart's CRDs as they are unless it is told otherwise.
  upgrade: {crds: CreateReplace}
