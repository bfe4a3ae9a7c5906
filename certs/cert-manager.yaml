# Values for the operator's chart that take the webhook's certificate from cert-manager:
#   helm upgrade --install glff deploy/charts/gitlab-feature-flags-operator -f certs/cert-manager.yaml ...
# The chart then renders a Certificate, mounts its Secret, and has cert-manager's CA injector fill caBundle.
certManager:
  enabled: true
  # Leave this out to have the chart make an Issuer. An issuer of your own must put its CA in ca.crt.
  issuerRef: {kind: ClusterIssuer, name: internal-ca}
