# docs/lifecycle.md explains these stages and versions.
apiVersion: icvr.xyz/v1alpha1
kind: GitLabFeatureFlags
metadata:
  name: shop
  annotations: {argocd.argoproj.io/sync-wave: "-1"}   # before the workloads
spec:
  storeRef: {name: company-gitlab}
  gitlabProjectId: 1217
  environmentScope: production
  inject:
    podSelector:
      matchLabels: {app: shop}
  featureSet: Default
  flags:
    - name: fast_checkout
      versions:
        - {since: 1.4.0, stage: Alpha}
        - {since: 1.6.0, stage: Beta}
        - {since: 2.0.0, stage: GA}
    - {name: new_dashboard, stage: Beta}
    - {name: watch_list, stage: Alpha, gate: WatchListClient}
    - {name: old_cart, stage: Deprecated}
  gates:
    - {name: new_dashboard, value: false}
