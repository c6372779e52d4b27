FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked -p seqgate \
    && mkdir -p /out/data \
    && cp target/release/seqgate /out/seqgate

FROM busybox:1.37.0-musl AS busybox

# The C library and CA certificates, with no shell or package manager.
FROM gcr.io/distroless/cc-debian12:nonroot
# For the health check. Under this name, the static BusyBox binary acts as wget.
COPY --from=busybox /bin/busybox /usr/local/bin/wget
COPY --from=build /out/seqgate /usr/local/bin/seqgate
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
ENV SEQGATE_LISTEN=0.0.0.0:8080
ENV SEQGATE_DATA_DIR=/data
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=5s --timeout=3s --start-period=30s \
    CMD ["/usr/local/bin/wget", "-q", "-O", "/dev/null", "http://127.0.0.1:8080/readyz"]
ENTRYPOINT ["/usr/local/bin/seqgate"]
