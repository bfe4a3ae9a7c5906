# A manual job that turns a flag on, and passes once every running Pod has it. No pipeline waits for it.
# The CI/CD variable FLAGS_TOKEN needs the scope api, and the job's context must be allowed to get and patch the resource.
spec:
  inputs:
    image:
      description: The image that `docker build --target cli` makes, or one of yours with glff, a shell and curl.
    name:
      description: The job's name.
      default: turn-on-flag
    stage:
      default: deploy
    flag:
      description: The flag's name in GitLab. It becomes active in every environment that its strategies name.
      regex: ^[a-z][a-z0-9_-]*$
    resource:
      description: The GitLabFeatureFlags resource to wait for.
    namespace:
      description: The resource's namespace. Without it, KUBE_NAMESPACE or the context decides.
      default: ""
    context:
      description: The agent's context, such as devops/agents:production. Without it, KUBE_CONTEXT or the only context decides.
      default: ""
---
"$[[ inputs.name ]]":
  stage: $[[ inputs.stage ]]
  image: $[[ inputs.image ]]
  inherit: {default: [tags]}
  variables:
    GIT_STRATEGY: none
    FLAG: $[[ inputs.flag ]]
    RESOURCE: $[[ inputs.resource ]]
    NAMESPACE: $[[ inputs.namespace ]]
    CONTEXT: $[[ inputs.context ]]
  script:
    - export KUBE_NAMESPACE="${NAMESPACE:-$KUBE_NAMESPACE}" KUBE_CONTEXT="${CONTEXT:-$KUBE_CONTEXT}"
    - ': "${FLAGS_TOKEN:?set this CI/CD variable to an access token with the scope api}"'
    # Nothing is toggled unless the job reaches the resource, the operator answers, and the Pods have the flag as it is now.
    - glff sync "$RESOURCE" --flag "$FLAG"
    - >-
      echo "PRIVATE-TOKEN: $FLAGS_TOKEN" |
      curl --fail --silent --show-error --output /dev/null --header @- --request PUT --data active=true
      ${CI_SERVER_TLS_CA_FILE:+--cacert "$CI_SERVER_TLS_CA_FILE"}
      "$CI_API_V4_URL/projects/$CI_PROJECT_ID/feature_flags/$FLAG"
    - glff sync "$RESOURCE" --flag "$FLAG=true"
  rules:
    - if: $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
      when: manual
      allow_failure: true
