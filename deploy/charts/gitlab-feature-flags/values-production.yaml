# The set-up that we recommend for production. It also fits a chart of yours that has this one as a dependency.

# The application's own two values.
gitlabProjectId: 1217
deploymentEnvironment: production

# A platform team sets these once, for every application.
gitlabFeatureFlagsDefaults:
  storeRef: {name: company-gitlab}
  environmentNames: Full
  refreshInterval: 30s
  # A flag that is off has no variable, so creating or deleting one restarts nothing. Your code must take a missing variable for off.
  filter: {omitDisabled: true}
  # Each change is tried on the canary first, and taken back if it fails. Flags named kill_* go to every workload at once.
  reload:
    strategy: Native
    onFailure: Revert
    skipTrial: ["kill_*"]
  # The workload whose Pod template passes this name to podAnnotations. Choose one with a readiness probe.
  canary: web
