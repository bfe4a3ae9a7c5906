# app.py, with its flags as files. Build an image of it with requirements.txt, and name that below.
apiVersion: icvr.xyz/v1alpha1
kind: GitLabFeatureFlags
metadata:
  name: shop
  annotations: {argocd.argoproj.io/sync-wave: "-1"}   # before the workloads
spec:
  storeRef: {name: company-gitlab}
  gitlabProjectId: 1217
  environmentScope: production
  partialRollouts: Disabled
  inject:
    podSelector: {matchLabels: {app: shop}}
    as: Files
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
spec:
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels: {app: shop}
    spec:
      containers:
        - name: shop
          image: registry.example.com/shop:1
          env:
            - {name: FLAGD_RESOLVER, value: file}
            - {name: FLAGD_OFFLINE_FLAG_SOURCE_PATH, value: /etc/flags/shop/flagd.json}
