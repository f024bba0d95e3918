# From the top of the repository:
#   docker build -f deploy/docker/Dockerfile -t pdba .
# Or, in seconds, from a folder that holds a built pdba:
#   docker build -f deploy/docker/Dockerfile -t pdba --target prebuilt target/release

# Debian or a relative of it, with Rust.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-bookworm
# Its glibc and libstdc++ must be no older than those that the binary is built with.
ARG BASE_IMAGE=docker.io/library/debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
# RocksDB first, so that a change to pdba does not compile it again. Cargo needs a main.rs to read the manifest.
COPY Cargo.toml Cargo.lock ./
COPY scripts/cargo scripts/build-rocksdb scripts/install-prerequisites scripts/
RUN mkdir src && touch src/main.rs && scripts/install-prerequisites && scripts/build-rocksdb
COPY . .
RUN scripts/cargo build --locked --release --bin pdba && strip target/release/pdba

FROM ${BASE_IMAGE} AS base
RUN useradd --uid 5873 --user-group pdba && install -d -o pdba -g pdba /var/lib/pdba
USER 5873:5873
VOLUME /var/lib/pdba
EXPOSE 5873 5874 5875 5876 5880 5890 5891
ENTRYPOINT ["/usr/local/bin/pdba"]
CMD ["--help"]

FROM base AS prebuilt
COPY pdba /usr/local/bin/pdba
# A binary that needs newer libraries fails here, and not at its first start.
RUN ["pdba", "--version"]

FROM base
COPY --from=build /source/target/release/pdba /usr/local/bin/pdba
RUN ["pdba", "--version"]
