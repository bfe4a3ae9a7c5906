# The example application. Flux's own health check suits it, because the store has readyWhen: HasValues.
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata:
  name: portal
  namespace: flux-system
spec:
  releaseName: portal
  targetNamespace: portal-production
  # Otherwise Helm's records are in flux-system, where a copy of this for another namespace would take the release over.
  storageNamespace: portal-production
  interval: 10m
  # Its resource needs the CRDs, and its workloads the webhook.
  dependsOn: [{name: glff}]
  chart:
    spec:
      sourceRef: {kind: GitRepository, name: glff}
      chart: deploy/example-chart
      reconcileStrategy: Revision
      valuesFiles:
        - deploy/example-chart/values.yaml
        - deploy/charts/gitlab-feature-flags/values-production.yaml
  install:
    createNamespace: true
    remediation: {retries: 3}
  # An upgrade that was refused while the operator was down goes out when it is back.
  upgrade:
    strategy: {name: RetryOnFailure, retryInterval: 1m}
  # Flux compares by a dry run, which passes through our webhook, so what we inject is no drift.
  driftDetection: {mode: enabled}
