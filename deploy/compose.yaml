# A scheduler and two workers on one machine, with mutual TLS. No port is published.
#
#   ./certificates.sh tls /etc/dask && mkdir data
#   export OWNER=$(id -u):$(id -g)
#   docker compose up -d
#   docker compose run --rm client submit graph.store -o clusters.parquet --scheduler tls://scheduler:8786
name: sparseap

x-node: &node
  build: { context: .., dockerfile: deploy/Dockerfile }
  user: ${OWNER:-1000:1000}
  volumes:
    - ./tls:/etc/dask:ro
    - ./data:/data

services:
  scheduler:
    <<: *node
    command: [dask, scheduler, --protocol=tls, --no-dashboard, "--dashboard-address=127.0.0.1:0"]
    restart: unless-stopped
  worker:
    <<: *node
    command:
      - dask
      - worker
      - tls://scheduler:8786
      - --nthreads=2
      - --memory-limit=1.0 # All of the container's. Dask's default is a share, by threads over cores.
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
    restart: unless-stopped
    depends_on: [scheduler]
    deploy:
      replicas: 2
      resources: { limits: { memory: 8g } }
  client:
    <<: *node
    entrypoint: [sparseap]
    command: [--help]
    profiles: [client]
