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
