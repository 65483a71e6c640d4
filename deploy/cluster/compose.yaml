# Two gateways, two workers and three NATS nodes on one host, to try a cluster out.
# docs/cluster.md says what changes across several hosts. For its first start, in this folder:
#
#   (umask 077; for name in POSTGRES NATS; do echo "${name}_PASSWORD=$(openssl rand -hex 16)"; done >.env)
#   docker compose run --rm gateway-1 certs tls --host 192.0.2.10
#   docker compose run --rm gateway-1 token create me --role admin
#   docker compose up -d
#   docker compose cp gateway-1:/data/tls/ca.pem .
name: positioning-cluster

x-node: &node
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  environment:
    POSITIONING_DB: postgresql://positioning@postgres/positioning
    PGPASSWORD: ${POSTGRES_PASSWORD:?put one in deploy/cluster/.env}
    POSITIONING_NATS: nats://positioning@nats-1,nats-2,nats-3
    POSITIONING_NATS_MONITOR: http://nats-1:8222,http://nats-2:8222,http://nats-3:8222
    POSITIONING_NATS_PASSWORD: ${NATS_PASSWORD:?put one in deploy/cluster/.env}
    POSITIONING_TLS_CERT: /data/tls/server.pem
    POSITIONING_TLS_KEY: /data/tls/server.key
  volumes:
    - certificates:/data
  depends_on:
    postgres: {condition: service_healthy}
    nats-1: {condition: service_started}
    nats-2: {condition: service_started}
    nats-3: {condition: service_started}
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-nats: &nats
  image: nats:2.15
  environment:
    # NATS parses these as it does its file, hence the inner quotes.
    NATS_PASSWORD: '"${NATS_PASSWORD}"'
    NATS_ROUTES: >-
      ["nats://route:${NATS_PASSWORD}@nats-1:6222",
      "nats://route:${NATS_PASSWORD}@nats-2:6222",
      "nats://route:${NATS_PASSWORD}@nats-3:6222"]
  restart: unless-stopped

services:
  gateway-1:
    <<: *node
    command: [serve, --role, gateway]
    ports: ["50051:50051", "8080:8080"]

  gateway-2:
    <<: *node
    command: [serve, --role, gateway]
    ports: ["50052:50051", "8081:8080"]

  worker:
    <<: *node
    command: [serve, --role, worker]
    deploy:
      replicas: 2

  nats-1:
    <<: *nats
    command: [--config, /etc/nats.conf, --name, nats-1]
    volumes: ["./nats.conf:/etc/nats.conf:ro", "nats-1:/var/lib/nats"]

  nats-2:
    <<: *nats
    command: [--config, /etc/nats.conf, --name, nats-2]
    volumes: ["./nats.conf:/etc/nats.conf:ro", "nats-2:/var/lib/nats"]

  nats-3:
    <<: *nats
    command: [--config, /etc/nats.conf, --name, nats-3]
    volumes: ["./nats.conf:/etc/nats.conf:ro", "nats-3:/var/lib/nats"]

  postgres:
    extends:
      file: ../compose.yaml
      service: postgres

volumes:
  certificates:
  nats-1:
  nats-2:
  nats-3:
  postgres:
