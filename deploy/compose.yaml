# The server on PostgreSQL. For its first start, in this folder:
#
#   (umask 077; echo "POSTGRES_PASSWORD=$(openssl rand -hex 16)" >.env)
#   docker compose run --rm server certs tls --host 192.0.2.10
#   (umask 077; docker compose run --rm -T server token create me --role admin >../admin.token)
#   docker compose up -d
#   docker compose cp server:/data/tls/ca.pem ..
#
# Sign in to the page with that token, and invite the anchors there.
name: positioning

services:
  server:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      POSITIONING_DB: postgresql://positioning@postgres/positioning
      PGPASSWORD: ${POSTGRES_PASSWORD:?put one in deploy/.env}
      POSITIONING_TLS_CERT: /data/tls/server.pem
      POSITIONING_TLS_KEY: /data/tls/server.key
    ports:
      - "50051:50051"
      - "8080:8080"
    volumes:
      - server:/data
    depends_on:
      postgres:
        condition: service_healthy
    restart: unless-stopped
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  postgres:
    image: postgres:15-bookworm
    environment:
      POSTGRES_USER: positioning
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?put one in deploy/.env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP: while it first sets itself up, it answers on its Unix socket only.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, positioning]
      interval: 5s
      retries: 24
    restart: unless-stopped

volumes:
  server:
  postgres:
