# Tests every change. A tag that is v and the version also publishes and signs the images, both charts and the binaries.
stages: [test, build, publish]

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

advisories:
  extends: .conda
  stage: test
  script:
    - micromamba create -y -p /opt/toolchain --override-channels -c conda-forge rust=1.95 cargo-deny=0.19.0 git
    - PATH="/opt/toolchain/bin:$PATH" cargo deny --locked check advisories

.release:
  rules:
    - if: $CI_COMMIT_TAG =~ /^v\d+\.\d+\.\d+$/

build:
  extends: .release
  stage: build
  image: rust:1.95-bookworm
  script:
    - grep -qxF "version = \"${CI_COMMIT_TAG#v}\"" Cargo.toml || { echo "the tag is not the version in Cargo.toml"; exit 1; }
    - apt-get update && apt-get install -y --no-install-recommends musl-tools gcc-aarch64-linux-gnu libc6-dev-arm64-cross
    - cargo install --locked cargo-auditable@0.7.7
    - |
      for target in x86_64-unknown-linux-gnu aarch64-unknown-linux-gnu x86_64-unknown-linux-musl; do
        rustup target add "$target"
        .ci/release/build "$target" dist
      done
  artifacts:
    paths: [dist]

# Outside GitLab.com, set the file variable SIGNING_KEY and the variable COSIGN_PASSWORD.
publish:
  extends: [.conda, .release]
  stage: publish
  # buildah mounts the images that it builds, so the runner must be privileged.
  tags: [privileged]
  id_tokens:
    SIGSTORE_ID_TOKEN: {aud: sigstore}
  script:
    - apt-get update && apt-get install -y --no-install-recommends buildah ca-certificates curl
    - echo 'unqualified-search-registries = ["docker.io"]' >/etc/containers/registries.conf
    - micromamba create -y -p /opt/toolchain --override-channels -c conda-forge kubernetes-helm=4 cosign=3.0.4
    - export PATH="/opt/toolchain/bin:$PATH"
    # buildah and Helm read the file that cosign writes.
    - echo "$CI_REGISTRY_PASSWORD" | cosign login -u "$CI_REGISTRY_USER" --password-stdin "$CI_REGISTRY"
    - .ci/release/publish dist "$CI_REGISTRY_IMAGE"
    - |
      for file in dist/glff-* dist/gitlab-* dist/SHA256SUMS*; do
        curl --fail --header "JOB-TOKEN: $CI_JOB_TOKEN" --upload-file "$file" \
          "$CI_API_V4_URL/projects/$CI_PROJECT_ID/packages/generic/glff/${CI_COMMIT_TAG#v}/${file##*/}"
      done
