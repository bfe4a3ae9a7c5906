FROM rust:1.95-bookworm AS build
SHELL ["/bin/bash", "-o", "pipefail", "-c"]
WORKDIR /src
# Cargo looks for every target of the workspace, though it builds only one.
COPY . .
RUN cargo build --release --locked --package glff \
    && install -D target/release/glff rootfs/glff \
    && ldd rootfs/glff | grep -o '/[^ ]*' | xargs cp --parents -t rootfs /etc/ssl/certs/ca-certificates.crt

# For pipelines, whose jobs need a shell: docker build --target cli
FROM buildpack-deps:bookworm-curl AS cli
COPY --from=build /src/rootfs/glff /usr/local/bin/glff
USER 65532:65532

FROM scratch
COPY --from=build /src/rootfs /
USER 65532:65532
EXPOSE 8080 8443
ENTRYPOINT ["/glff"]
CMD ["serve"]
