# Jobs for an application's .gitlab-ci.yml. The image has a shell, and `docker build --target cli` builds it.
.glff:
  image: registry.example.com/infra/glff:0.2.0-cli

# Refuses a bad manifest before it is merged. For a chart, check what `helm template` has written.
check-feature-flags:
  extends: .glff
  script:
    - glff check --namespace portal-production -f manifests/
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"

# Turns a flag on, and ends only when every running Pod has it. It fails if a Pod crashes or stays behind.
# FLAGS_TOKEN needs the api scope, and the job's kubeconfig must be allowed to get and patch the resource.
release-new-ui:
  extends: .glff
  script:
    - 'curl --fail --request PUT --header "PRIVATE-TOKEN: $FLAGS_TOKEN" --data active=true "$CI_API_V4_URL/projects/$CI_PROJECT_ID/feature_flags/new_ui"'
    - glff sync portal --namespace portal-production --wait
  rules:
    - if: $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
      when: manual
