# A job for an application's .gitlab-ci.yml that refuses a bad manifest before it is merged.
check-feature-flags:
  # The operator's image has no shell, so the job builds glff and caches it.
  image: rust:1.95-bookworm
  variables:
    GLFF_SOURCE: https://gitlab.example.com/devops/glff.git
    GLFF_TAG: v0.1.0
  cache:
    key: glff-$GLFF_TAG
    paths: [.glff]
  script:
    - test -x .glff/bin/glff || cargo install --locked --root .glff --git "$GLFF_SOURCE" --tag "$GLFF_TAG" glff
    # For a chart, check what `helm template` has written.
    - .glff/bin/glff check --namespace docs-dev -f manifests/
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"

# A job that turns a flag on, and ends only when every running Pod has it. It fails if a Pod crashes or stays behind.
# FLAGS_TOKEN needs the api scope, and the job's kubeconfig must be allowed to get and patch the resource.
release-new-ui:
  extends: check-feature-flags
  script:
    - test -x .glff/bin/glff || cargo install --locked --root .glff --git "$GLFF_SOURCE" --tag "$GLFF_TAG" glff
    - 'curl --fail --request PUT --header "PRIVATE-TOKEN: $FLAGS_TOKEN" --data active=true "$CI_API_V4_URL/projects/$CI_PROJECT_ID/feature_flags/new_ui"'
    - .glff/bin/glff sync portal --namespace docs-dev --wait --timeout 10m
  rules:
    - if: $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
      when: manual
