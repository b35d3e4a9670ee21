# One image for the server, and for the Dask scheduler and workers of compose.yaml.
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY client client
COPY server server
RUN python -m venv /opt/flexclear \
    && /opt/flexclear/bin/pip install --no-cache-dir ".[postgres,cluster]"

FROM python:3.11-slim
# SQLite's shell is for backups.
RUN apt-get update && apt-get install -y --no-install-recommends sqlite3 \
    && rm -r /var/lib/apt/lists/*
RUN useradd --uid 10001 --create-home --home-dir /data --skel /dev/null flexclear
COPY --from=build /opt/flexclear /opt/flexclear
# Beyond loopback, so the server starts only with TLS and authentication, or --allow-insecure.
ENV PATH=/opt/flexclear/bin:$PATH FLEXCLEAR_LISTEN=0.0.0.0:50051
USER 10001
# The default store is flexclear.db in the working directory.
WORKDIR /data
VOLUME /data
EXPOSE 50051
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s CMD ["flexclear", "health"]
ENTRYPOINT ["flexclear"]
CMD ["serve"]
