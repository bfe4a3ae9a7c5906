# The set-up that we recommend for production. Put in your GitLab, and the namespaces and projects of your teams.

webhook:
  # While the operator is down, an update that would start Pods without their flags is refused.
  keepFlags: true

# The metrics name every team's flags, so only Prometheus's namespace may read them.
networkPolicy:
  enabled: true
  metricsFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}

clusterStores:
  - name: company-gitlab
    url: https://gitlab.example.com
    # A Secret in the operator's namespace.
    auth: {existingSecret: gitlab-token}
    # The scopes are GitLab's own names, such as production.
    environmentNames: Full
    # Helm 4 and Flux go on deploying while GitLab or the token fails, with the last known flags.
    readyWhen: HasValues
    # A namespace reads only the projects that are listed for it.
    allow:
      - namespaceSelector:
          matchLabels: {kubernetes.io/metadata.name: portal-production}
        projects: [1217]
