# values-production.yaml has the set-up that we recommend.

# The project whose flags every Pod of the release gets: a number, a path, or a map of projectId, environmentScope,
# deploymentEnvironment, and whatever gitlabFeatureFlagsDefaults takes.
# gitlabProjectId: 1217

# Projects for single applications. Their flags win over the common ones.
#   - name: portal
#     gitlabProjectId: 1218
#     deploymentEnvironment: production
applications: []

# For all of the above: storeRef, refreshInterval, inject, reload, filter, flags, gates, featureSet and partialRollouts.
# The default store is the cluster store icvr.
#
# A deploymentEnvironment gives a short scope, such as prd. For GitLab's own names, such as production:
#   environmentNames: Full
#
# The common project reaches every Pod of the release, a subchart's database too, and each toggle restarts them.
# Leave those out by their label app.kubernetes.io/name:
#   exclude: [postgresql]
#
# With reload.onFailure: Revert, the workload that calls podAnnotations with this name as its app tries each change first:
#   canary: web
gitlabFeatureFlagsDefaults: {}

# A GitLab scope, as written.
featureFlagsEnvironmentScope: ""

# A keyword such as dev or production, or a review app such as review/new-cart.
# With neither this nor a scope, the operator infers the environment.
deploymentEnvironment: ""
