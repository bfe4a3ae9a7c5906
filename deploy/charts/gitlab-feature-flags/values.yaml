# The project whose flags every Pod of the release gets: a number, a path, or a map of projectId, environmentScope,
# deploymentEnvironment, storeRef, refreshInterval, inject and reload.
# gitlabProjectId: 1217

# Projects for single applications. Their flags win over the common ones.
#   - name: portal
#     gitlabProjectId: 1218
#     deploymentEnvironment: production
applications: []

# storeRef, refreshInterval, inject and reload for all of the above. The default store is the cluster store icvr.
gitlabFeatureFlagsDefaults: {}

# A GitLab scope, as written.
featureFlagsEnvironmentScope: ""

# A keyword such as dev or production. With neither this nor a scope, the operator infers the environment.
deploymentEnvironment: ""
