# One relay for the applications of a namespace, at http://unleash-relay:4242. It needs the SDKs' instance ID:
#   kubectl create secret generic unleash-relay --from-literal=instance-id="$UNLEASH_INSTANCE_ID"
apiVersion: icvr.xyz/v1alpha1
kind: GitLabFeatureFlags
metadata:
  name: unleash
  annotations: {argocd.argoproj.io/sync-wave: "-1"}   # before the workloads
spec:
  storeRef: {name: company-gitlab}
  gitlabProjectId: 1217
  environmentScope: production   # what the SDKs' application name told GitLab
  inject:
    podSelector: {matchLabels: {app: unleash-relay}}
    as: Files
    formats: [Unleash]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: unleash-relay
spec:
  replicas: 2
  selector:
    matchLabels: {app: unleash-relay}
  template:
    metadata:
      labels: {app: unleash-relay}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: relay
          image: registry.example.com/infra/glff:0.3.0
          args: [relay, --file=/etc/flags/unleash/unleash.json, "--listen=:4242"]
          env:
            - name: GLFF_INSTANCE_ID
              valueFrom: {secretKeyRef: {name: unleash-relay, key: instance-id}}
          ports: [{name: http, containerPort: 4242}]
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
          # The Service needs a moment to stop sending to it.
          lifecycle: {preStop: {sleep: {seconds: 5}}}
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: unleash-relay
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: unleash-relay}
---
apiVersion: v1
kind: Service
metadata:
  name: unleash-relay
spec:
  selector: {app: unleash-relay}
  ports: [{name: http, port: 4242, targetPort: http}]
---
# The file holds user IDs, so only this namespace may ask for it. The relay itself calls nobody.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: unleash-relay
spec:
  podSelector:
    matchLabels: {app: unleash-relay}
  policyTypes: [Ingress, Egress]
  ingress:
    - from: [{podSelector: {}}]
      ports: [{port: http}]
