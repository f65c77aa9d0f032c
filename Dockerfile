FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked && strip target/release/stickler && mkdir /state

# glibc, libgcc and the public certificate authorities; no shell.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /src/target/release/stickler /usr/local/bin/stickler
COPY deploy/container.yaml /etc/stickler/config.yaml
COPY --from=build --chown=65532:65532 /state /var/lib/stickler
ENV STICKLER_CONFIG=/etc/stickler/config.yaml STATE_DIRECTORY=/var/lib/stickler
VOLUME /var/lib/stickler
USER 65532:65532
EXPOSE 8080 9190
ENTRYPOINT ["/usr/local/bin/stickler"]
CMD ["run"]
