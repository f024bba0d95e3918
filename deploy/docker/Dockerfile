# From the top of the repository: docker build -f deploy/docker/Dockerfile -t pdba .
FROM rust:1.95-bookworm AS build
WORKDIR /source
# RocksDB first, so that a change to pdba does not compile it again.
COPY Cargo.toml Cargo.lock ./
COPY scripts scripts
RUN mkdir src && touch src/lib.rs && scripts/install-prerequisites && scripts/build-rocksdb
COPY . .
RUN scripts/cargo build --locked --release --bin pdba

FROM debian:bookworm-slim
COPY --from=build /source/target/release/pdba /usr/local/bin/pdba
RUN useradd --uid 5873 --user-group pdba && install -d -o pdba -g pdba /var/lib/pdba
USER 5873:5873
VOLUME /var/lib/pdba
EXPOSE 5873 5874 5875 5876 5880 5890
ENTRYPOINT ["pdba"]
CMD ["--help"]
