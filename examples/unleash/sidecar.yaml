# An application with an Unleash SDK, and the relay beside it in each Pod.
apiVersion: icvr.xyz/v1alpha1
kind: GitLabFeatureFlags
metadata:
  name: shop
  annotations: {argocd.argoproj.io/sync-wave: "-1"}   # before the workloads
spec:
  storeRef: {name: company-gitlab}
  gitlabProjectId: 1217
  environmentScope: production   # what the SDK's application name told GitLab
  inject:
    podSelector: {matchLabels: {app: shop}}
    containers: [relay]
    as: Files
    formats: [Unleash]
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
      initContainers:
        # It starts before the application, which waits for its probe, and it stops after the application.
        - name: relay
          restartPolicy: Always
          image: registry.example.com/infra/glff:0.3.0
          args: [relay, --file=/etc/flags/shop/unleash.json, "--admin-listen=:4243"]
          startupProbe:
            httpGet: {path: /healthz, port: 4243}
            periodSeconds: 1
            failureThreshold: 120
          resources:
            requests: {cpu: 5m, memory: 16Mi}
            limits: {memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
      containers:
        - name: shop
          image: registry.example.com/shop:1
          env:
            - {name: UNLEASH_URL, value: "http://127.0.0.1:4242"}
