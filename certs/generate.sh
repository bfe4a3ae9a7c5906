#!/bin/sh
# Makes a CA and a serving certificate for development, for `glff serve --tls-cert-file --tls-key-file`.
# Usage: certs/generate.sh [DIRECTORY [NAMESPACE]]
set -eu

out=${1:-"$(dirname "$0")/out"}
service=gitlab-feature-flags-operator.${2:-gitlab-feature-flags-operator}.svc

umask 077
mkdir -p "$out"
new_certificate() {
    name=$1
    shift
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 90 \
        -keyout "$out/$name.key" -out "$out/$name.crt" "$@"
}
new_certificate ca -subj "/CN=glff development CA"
new_certificate tls -subj /CN=glff -CA "$out/ca.crt" -CAkey "$out/ca.key" \
    -addext basicConstraints=critical,CA:FALSE -addext extendedKeyUsage=serverAuth \
    -addext "subjectAltName=DNS:$service,DNS:localhost,IP:127.0.0.1"
echo "Wrote $out/tls.crt and tls.key. Set each webhook's caBundle to $out/ca.crt, in base64."
