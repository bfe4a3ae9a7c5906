# Refuses a bad manifest before it is merged. It needs no token and no cluster.
spec:
  inputs:
    image:
      description: The image that `docker build --target cli` makes, or one of yours with glff and a shell.
    name:
      description: The job's name.
      default: check-feature-flags
    stage:
      default: test
    path:
      description: A file or a directory of manifests. For a chart, check what an earlier job's `helm template` has left as an artifact.
      default: manifests
    namespace:
      description: The namespace of manifests that name none. Its name can decide the environment.
      default: default
---
"$[[ inputs.name ]]":
  stage: $[[ inputs.stage ]]
  image: $[[ inputs.image ]]
  inherit: {default: [tags]}
  variables:
    MANIFESTS: $[[ inputs.path ]]
    NAMESPACE: $[[ inputs.namespace ]]
  script:
    - glff check --namespace="$NAMESPACE" --filename="$MANIFESTS"
  # A job without rules would stay out of merge request pipelines.
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event" || $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
