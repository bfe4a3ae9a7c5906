# values-production.yaml has the set-up that we recommend.

# Name the image that you have built. A release's chart names its own. A repository may begin with its registry.
image:
  registry: registry.example.com/infra
  repository: devops/gitlab-feature-flags-operator
  tag: ""  # default: the chart's appVersion
  digest: ""  # such as sha256:…, which wins over the tag
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The only namespaces in which the operator may read and change Secrets, workloads and Pods. Each must exist. Empty: all.
# In a namespace that is taken out, workloads keep their last accepted flags, and an open trial goes no further.
namespaces: []

# Helm replaces a list whole, so a later values file must repeat every field of each store.
# Each becomes a ClusterGitLabStore. It takes any field of a store's spec, and auth.existingSecret for short:
#   - name: icvr
#     url: https://gitlab.example.com
#     auth: {existingSecret: gitlab-token}
clusterStores: []

# The operator's flags. docs/commands.md describes each.
allowedGitlabHosts: []
defaultEnvironmentScope: ""
featureGates: {}
minRefreshInterval: 10s
removalDelay: 5m
staleAfter: 28d
logFormat: json
logLevel: info
extraArgs: []
extraEnv: []

# The Prometheus whose alerts can judge a trial, by a resource's reload.alerts.
prometheus:
  url: ""  # such as http://prometheus-operated.monitoring:9090
  # Paths in the container. Mount them with extraVolumes and extraVolumeMounts.
  tokenFile: ""
  caFile: ""
  headers: {}  # such as {X-Scope-OrgID: team} for Mimir. They show in the Pod's spec, so put a token in tokenFile

# For requests to GitLab. The API server and Prometheus are always reached directly.
# In noProxy, corp.example matches that host and its subdomains, and .corp.example only the subdomains.
proxy:
  httpProxy: ""
  httpsProxy: ""
  noProxy: ""

replicaCount: 2
# docs/performance.md has the measurements behind these. A CPU limit would only slow admissions down.
resources:
  requests: {cpu: 100m, memory: 32Mi}
  limits: {memory: 128Mi}
commonLabels: {}
serviceAccount:
  annotations: {}
# Both are laid over settings that meet the restricted Pod Security level.
# The chart sets no user ID, so that OpenShift can assign one.
podSecurityContext: {}
securityContext: {}
extraVolumes: []
extraVolumeMounts: []
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []  # default: one replica a node, where possible

# For a control plane that cannot reach Pods' addresses. Each replica then needs a node of its own, on which
# webhook.port, admin.port and hook.port are free.
hostNetwork: false
dnsPolicy: ""  # default: ClusterFirst, or ClusterFirstWithHostNet

webhook:
  # A private GKE cluster's control plane reaches only ports 443 and 10250, unless you open another in the firewall.
  port: 8443
  timeoutSeconds: 5
  # While the operator is down, refuse an update that would take the flags out of a workload's Pod template.
  keepFlags: false
  annotations: {}  # of both webhook configurations
  # These two limit injection, and not the operator's rights. Secrets are still filled there.
  # A workload whose namespace is left out later keeps what it has.
  excludeNamespaces: []
  namespaceSelector: {}

# Probes and metrics.
admin:
  port: 8080

service:
  port: 443

# GitLab's webhook, at /hooks/gitlab.
hook:
  enabled: false
  port: 8081
  ingress:
    enabled: false
    className: ""
    host: ""
    annotations: {}
    tlsSecretName: ""

# Take the webhook's certificate from cert-manager, in place of the operator's own CA.
certManager:
  enabled: false
  issuerRef: {}  # default: a CA that the chart asks cert-manager to make

networkPolicy:
  enabled: false
  # NetworkPolicy peers. Empty: anyone. The API server often has no Pod to select, so use an ipBlock for it.
  webhookFrom: []
  metricsFrom: []
  hookFrom: []
  # Egress rules. Empty: no restriction. The operator needs DNS, the API server, GitLab, and Prometheus if it has one.
  egress: []

monitoring:
  serviceMonitor:
    enabled: false
    labels: {}
    interval: 30s
    metricRelabelings: []
  alerts:
    enabled: false
    labels: {}
    # Keep this above the longest refreshInterval in use.
    staleSyncSeconds: 1800
    # Adds GlffFlagChanged, with the severity info, for Alertmanager to send to a chat.
    # It fires for five minutes, and two toggles between two scrapes show as one.
    flagChanges: false
    # Where you publish docs/operations.md. Each alert links to a heading in it, and to on-call.md beside it.
    runbookUrl: https://gitlab.example.com/devops/glff/-/blob/main/docs/operations.md
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}
