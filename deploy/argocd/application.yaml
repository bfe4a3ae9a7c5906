# An Application that stays Synced although glff adds to its workloads. docs/gitops.md gives the alternatives.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: docs-dev
  namespace: argocd
  annotations:
    # The diff is then taken from a dry run, which passes through our webhook as the live object did.
    # Diffing on the server is stable since Argo CD 3.1.
    argocd.argoproj.io/compare-options: ServerSideDiff=true
spec:
  project: default
  source: {repoURL: "https://gitlab.example.com/docs/portal.git", targetRevision: main, path: manifests}
  destination: {server: "https://kubernetes.default.svc", namespace: docs-dev}
  # Without this, that diff misses a field that you remove from Git, such as a pin.
  syncPolicy: {syncOptions: [ServerSideApply=true]}
