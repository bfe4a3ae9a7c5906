#!/usr/bin/env bash
# Under node.sh: builds the Dockerfile's last stage around a binary, and loads it into the node.
# build-image.sh BINARY NAME
set -euo pipefail
binary=$1 name=$2
work=$(mktemp -d -p "${NODE_DIR:?run this under node.sh}")

# What the build stage leaves, made here so that no registry is needed.
rootfs=$work/build/src/rootfs
install -D "$binary" "$rootfs/glff"
ldd "$rootfs/glff" | grep -o '/[^ ]*' | xargs cp --parents -t "$rootfs" /etc/ssl/certs/ca-certificates.crt

mkdir "$work/context"
buildah=(buildah --root "$NODE_DIR/buildah" --storage-driver vfs)
"${buildah[@]}" build --quiet --pull-never --build-context "build=$work/build" --tag "$name" \
    --file "$(dirname "$0")/../../Dockerfile" "$work/context"
"${buildah[@]}" push --quiet "$name" "docker-archive:$work/image.tar:$name"
ctr --namespace k8s.io images import "$work/image.tar"
