# Two servers on one PostgreSQL store, solving on a Dask cluster. See docs/scaling.md.
#
#   POSTGRES_PASSWORD=… docker compose up --build
#   flexclear clear FILE --server 127.0.0.1:50051,127.0.0.1:50052
#
# Nothing here is encrypted, so the servers are published on the host's loopback only, and the
# database and the cluster not at all.
name: flexclear

x-flexclear: &flexclear
  build: .
  init: true
  restart: unless-stopped
  networks: [backend]

x-server: &server
  <<: *flexclear
  environment:
    FLEXCLEAR_STORE: postgresql+psycopg://flexclear@postgres/flexclear
    PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password for the store}
    FLEXCLEAR_CLUSTER: tcp://scheduler:8786
    FLEXCLEAR_SERVE_ALLOW_INSECURE: "true"
  depends_on:
    postgres: { condition: service_healthy }
    scheduler: { condition: service_healthy }
  networks: [frontend, backend]
  # Longer than --drain-seconds, so that running solves are stored.
  stop_grace_period: 30s

services:
  server-a:
    <<: *server
    ports: ["127.0.0.1:50051:50051"]

  server-b:
    <<: *server
    ports: ["127.0.0.1:50052:50051"]

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: flexclear
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the store}
    healthcheck:
      # Over TCP, since the image first runs a temporary server on its socket alone.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, flexclear]
      interval: 2s
      start_period: 60s
    volumes: ["store:/var/lib/postgresql/data"]
    networks: [backend]

  scheduler:
    <<: *flexclear
    entrypoint: [dask, scheduler, --no-dashboard]
    healthcheck:
      # The scheduler's plain HTTP routes, which stay on without the dashboard.
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8787/health')"]
      interval: 5s
      start_period: 60s

  worker:
    <<: *flexclear
    entrypoint: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --no-dashboard]
    healthcheck: { disable: true }
    depends_on:
      scheduler: { condition: service_healthy }
    deploy: { replicas: 2 }

networks:
  frontend:
  backend: { internal: true }

volumes:
  store:
