# An application's .gitlab-ci.yml. The project devops/glff stands for your copy of this repository.
include:
  - project: devops/glff
    file: deploy/gitlab/check.yml
    inputs:
      image: registry.example.com/infra/glff:0.3.0-cli
      namespace: portal-production
  - project: devops/glff
    file: deploy/gitlab/flags.yml
    inputs:
      image: registry.example.com/infra/glff:0.3.0-cli
      environment: production
  - project: devops/glff
    file: deploy/gitlab/turn-on.yml
    inputs:
      image: registry.example.com/infra/glff:0.3.0-cli
      name: release-new-ui
      flag: new_ui
      resource: portal

variables:
  KUBE_CONTEXT: devops/agents:main
  KUBE_NAMESPACE: portal-production

# This stands for your tests, which have production's flags.
test:
  script:
    - echo "testing with FF_NEW_UI=$FF_NEW_UI"

# A review app from your own chart, which has the application chart as a dependency. It gets the flags scoped review/*.
.review:
  stage: deploy
  image: registry.example.com/infra/helm-and-kubectl
  variables:
    HELM_KUBECONTEXT: $KUBE_CONTEXT
    HELM_NAMESPACE: portal-review

review:
  extends: .review
  environment:
    name: review/$CI_COMMIT_REF_SLUG
    on_stop: stop-review
  script:
    - helm upgrade --install "$CI_ENVIRONMENT_SLUG" ./chart --dependency-update --wait
      --set-string "deploymentEnvironment=$CI_ENVIRONMENT_NAME"
  rules:
    - if: $CI_COMMIT_BRANCH && $CI_COMMIT_BRANCH != $CI_DEFAULT_BRANCH

stop-review:
  extends: .review
  variables:
    GIT_STRATEGY: none
  environment:
    name: review/$CI_COMMIT_REF_SLUG
    action: stop
  script:
    - helm uninstall "$CI_ENVIRONMENT_SLUG" --wait
    # Helm leaves the Jobs of hooks behind.
    - kubectl --context "$KUBE_CONTEXT" -n "$HELM_NAMESPACE" delete jobs -l "app.kubernetes.io/instance=$CI_ENVIRONMENT_SLUG"
  rules:
    - if: $CI_COMMIT_BRANCH && $CI_COMMIT_BRANCH != $CI_DEFAULT_BRANCH
      when: manual
      allow_failure: true
