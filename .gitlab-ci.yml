# Tests every change. A tag such as v0.1.0 also publishes the image and both charts to the project's registry.
stages: [test, publish]

workflow:
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event" || $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH || $CI_COMMIT_TAG

test:
  stage: test
  image: {name: "mambaorg/micromamba:2-debian12", entrypoint: [""], docker: {user: root}}
  timeout: 90m
  # The tests start a kubelet, so the runner must be privileged.
  tags: [privileged]
  variables:
    XDG_CACHE_HOME: $CI_PROJECT_DIR/.cache
    CARGO_HOME: $CI_PROJECT_DIR/.cache/cargo
    GOMODCACHE: $CI_PROJECT_DIR/.cache/go-modules
  cache:
    key: {files: [Cargo.lock, tests/testbed/src/tools.rs]}
    paths: [.cache, target]
  before_script:
    - apt-get update && apt-get install -y --no-install-recommends build-essential curl git python3-venv
    - micromamba create -y -p /opt/go --override-channels -c conda-forge go-nocgo=1.26
    - curl --proto =https -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path --default-toolchain 1.95
    - export PATH="$CARGO_HOME/bin:/opt/go/bin:$PATH"
  script:
    - .ci/run

.publish:
  stage: publish
  rules:
    - if: $CI_COMMIT_TAG =~ /^v\d+\.\d+\.\d+$/
  before_script:
    - VERSION=${CI_COMMIT_TAG#v}
    - grep -qxF "version = \"$VERSION\"" Cargo.toml || { echo "the tag is not the version in Cargo.toml"; exit 1; }

image:
  extends: .publish
  image: docker:28
  services: [docker:28-dind]
  variables: {DOCKER_TLS_CERTDIR: /certs}
  script:
    - echo "$CI_REGISTRY_PASSWORD" | docker login -u "$CI_REGISTRY_USER" --password-stdin "$CI_REGISTRY"
    - docker build -t "$CI_REGISTRY_IMAGE:$VERSION" .
    - docker run --rm "$CI_REGISTRY_IMAGE:$VERSION" --version
    - docker push "$CI_REGISTRY_IMAGE:$VERSION"

charts:
  extends: .publish
  needs: [image]
  image: golang:1.26-bookworm
  script:
    - go install helm.sh/helm/v4/cmd/helm@v4.3.2
    - echo "$CI_REGISTRY_PASSWORD" | helm registry login -u "$CI_REGISTRY_USER" --password-stdin "$CI_REGISTRY"
    - helm package --version "$VERSION" --app-version "$VERSION" -d packages deploy/charts/*
    - for chart in packages/*.tgz; do helm push "$chart" "oci://$CI_REGISTRY_IMAGE/charts"; done
