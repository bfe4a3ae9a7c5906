# Tests every change. A tag such as v0.1.0 also publishes the images, both charts and the static binary.
stages: [test, publish]

workflow:
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event" || $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH || $CI_COMMIT_TAG

.toolchain:
  image: {name: "mambaorg/micromamba:2-debian12", entrypoint: [""], docker: {user: root}}
  timeout: 90m
  variables:
    XDG_CACHE_HOME: $CI_PROJECT_DIR/.cache
    CARGO_HOME: $CI_PROJECT_DIR/.cache/cargo
    GOMODCACHE: $CI_PROJECT_DIR/.cache/go-modules
  cache:
    key: {files: [Cargo.lock, tests/testbed/src/tools.rs]}
    paths: [.cache, target]
  before_script:
    - apt-get update && apt-get install -y --no-install-recommends build-essential curl git musl-tools python3-venv
    - micromamba create -y -p /opt/go --override-channels -c conda-forge go-nocgo=1.26
    - curl --proto =https -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path --default-toolchain 1.95
    - export PATH="$CARGO_HOME/bin:/opt/go/bin:$PATH"
  test:
  extends: .toolchain
  stage: test
  # The tests start a kubelet, so the runner must be privileged.
  tags: [privileged]
  script:
    - .ci/run

.publish:
  stage: publish
  rules:
    - if: $CI_COMMIT_TAG =~ /^v\d+\.\d+\.\d+$/

images:
  extends: .publish
  image: docker:28
  services: [docker:28-dind]
  variables: {DOCKER_TLS_CERTDIR: /certs}
  script:
    - VERSION=${CI_COMMIT_TAG#v}
    - grep -qxF "version = \"$VERSION\"" Cargo.toml || { echo "the tag is not the version in Cargo.toml"; exit 1; }
    - echo "$CI_REGISTRY_PASSWORD" | docker login -u "$CI_REGISTRY_USER" --password-stdin "$CI_REGISTRY"
    - docker build -t "$CI_REGISTRY_IMAGE:$VERSION" .
    - docker build -t "$CI_REGISTRY_IMAGE:$VERSION-cli" --target cli .
    - docker run --rm "$CI_REGISTRY_IMAGE:$VERSION" --version
    - docker run --rm "$CI_REGISTRY_IMAGE:$VERSION-cli" glff --version
    - docker push --all-tags "$CI_REGISTRY_IMAGE"

packages:
  extends: [.toolchain, .publish]
  needs: [images]
  script:
    - rustup target add "$(uname -m)-unknown-linux-musl"
    - make dist IMAGE="$CI_REGISTRY_IMAGE"
    - HELM=$(cargo run --locked --quiet --bin tools -- helm)
    - echo "$CI_REGISTRY_PASSWORD" | "$HELM" registry login -u "$CI_REGISTRY_USER" --password-stdin "$CI_REGISTRY"
    - for chart in target/dist/*.tgz; do "$HELM" push "$chart" "oci://$CI_REGISTRY_IMAGE/charts"; done
    - |
      for file in target/dist/*; do
        curl --fail --header "JOB-TOKEN: $CI_JOB_TOKEN" --upload-file "$file" \
          "$CI_API_V4_URL/projects/$CI_PROJECT_ID/packages/generic/glff/${CI_COMMIT_TAG#v}/${file##*/}"
      done
