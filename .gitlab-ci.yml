# Tests every change. A tag that is v and the version also publishes the images, both charts and the static binary.
stages: [test, publish]

workflow:
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event" || $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH || $CI_COMMIT_TAG

.conda:
  image: {name: "mambaorg/micromamba:2-debian12", entrypoint: [""], docker: {user: root}}

test:
  extends: .conda
  stage: test
  # The tests start a kubelet, so the runner must be privileged.
  tags: [privileged]
  timeout: 90m
  variables:
    XDG_CACHE_HOME: $CI_PROJECT_DIR/.cache
    CARGO_HOME: $CI_PROJECT_DIR/.cache/cargo
    GOMODCACHE: $CI_PROJECT_DIR/.cache/go-modules
  cache:
    key: {files: [Cargo.lock, tests/testbed/src/tools.rs]}
    paths: [.cache, target]
  script:
    - apt-get update && apt-get install -y --no-install-recommends build-essential curl git python3-venv
    - micromamba create -y -p /opt/toolchain --override-channels -c conda-forge rust=1.95 go-nocgo=1.26 nodejs=22
    - export PATH="/opt/toolchain/bin:$PATH"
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

binary:
  extends: .publish
  image: rust:1.95-bookworm
  script:
    - apt-get update && apt-get install -y --no-install-recommends musl-tools
    - rustup target add "$(uname -m)-unknown-linux-musl"
    - cargo build --locked --release --package glff --target "$(uname -m)-unknown-linux-musl"
    - cp target/*-linux-musl/release/glff glff
  artifacts:
    paths: [glff]

packages:
  extends: [.conda, .publish]
  needs: [images, binary]
  script:
    - micromamba create -y -p /opt/toolchain --override-channels -c conda-forge kubernetes-helm=4 curl
    - export PATH="/opt/toolchain/bin:$PATH"
    - .ci/package ./glff helm dist "$CI_REGISTRY_IMAGE"
    - echo "$CI_REGISTRY_PASSWORD" | helm registry login -u "$CI_REGISTRY_USER" --password-stdin "$CI_REGISTRY"
    - for chart in dist/*.tgz; do helm push "$chart" "oci://$CI_REGISTRY_IMAGE/charts"; done
    - |
      for file in dist/*; do
        curl --fail --header "JOB-TOKEN: $CI_JOB_TOKEN" --upload-file "$file" \
          "$CI_API_V4_URL/projects/$CI_PROJECT_ID/packages/generic/glff/${CI_COMMIT_TAG#v}/${file##*/}"
      done
