# The official postgres image with pg_pricing: docker build --build-arg PG_MAJOR=18 .
ARG PG_MAJOR=18

FROM rust:1.95-bookworm AS rust

FROM postgres:${PG_MAJOR}-bookworm AS build
COPY --from=rust /usr/local/cargo /usr/local/cargo
COPY --from=rust /usr/local/rustup /usr/local/rustup
ENV CARGO_HOME=/usr/local/cargo RUSTUP_HOME=/usr/local/rustup PATH=/usr/local/cargo/bin:$PATH
# The image sets PG_MAJOR and PG_VERSION. The headers must be those of its server.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates make "postgresql-server-dev-$PG_MAJOR=$PG_VERSION"
WORKDIR /pg_pricing
COPY . .
RUN make package

FROM postgres:${PG_MAJOR}-bookworm
RUN --mount=from=build,source=/pg_pricing/dist,target=/dist dpkg --install /dist/*.deb
