# Both must be the same release of Debian, since the extension is linked against the first one's C library.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates make nasm python3 python3-pip
ARG DUCKDB_VERSION=1.5.6
# The package is a Python launcher around the CLI, which itself needs no Python.
RUN python3 -m pip install --no-deps --only-binary :all: --target /cli "duckdb-cli==${DUCKDB_VERSION}"
WORKDIR /source
COPY . .
RUN make release

FROM ${RUNTIME_IMAGE}
# 1000 is usually the id of the host's user too, who owns the .env that is mounted here.
RUN useradd --uid 1000 --create-home skywatch \
    && install --directory --owner skywatch --group skywatch /app/data \
    && ln -s /opt/skywatch/skywatch /usr/local/bin/skywatch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
# The command finds DuckDB and the extension beside itself.
COPY --from=build /cli/duckdb_cli/duckdb /opt/skywatch/
COPY --from=build /source/build/release/skywatch /source/build/release/skywatch.duckdb_extension /opt/skywatch/

USER 1000:1000
# The default DB_PATH and BLOB_STORAGE_PATH are under ./data.
WORKDIR /app
# The socket stays off the volume, since not every kind of volume can hold one.
ENV SKYWATCH_VOLUME=/app/data SKYWATCH_RUN_FOLDER=/tmp/skywatch
VOLUME /app/data
HEALTHCHECK --interval=30s --timeout=10s --start-period=1m CMD ["skywatch", "health"]
ENTRYPOINT ["skywatch"]
CMD ["run"]
