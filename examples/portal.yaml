# A project's flags, and a Deployment that gets them without naming them.
apiVersion: icvr.xyz/v1alpha1
kind: GitLabFeatureFlags
metadata:
  name: portal
spec:
  storeRef: {name: company-gitlab}
  gitlabProjectId: 1217
  inject:
    podSelector:
      matchLabels: {app: portal}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: portal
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
