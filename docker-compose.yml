# Copy .env.example to .env, name a job there, such as WSS_URL, then: docker compose up
# docs/production.md has the rest.
services:
  skywatch:
    build: .
    restart: unless-stopped
    # It stops within 10 s.
    stop_grace_period: 15s
    environment:
      # The health check asks this listener. A bare port is on the container's own loopback.
      SKYWATCH_METRICS_ADDRESS: ${SKYWATCH_METRICS_ADDRESS:-9464}
    volumes:
      - data:/app/data
      # Mounted for the extension to read, because env_file would expand a $ in a password.
      - type: bind
        source: ./.env
        target: /app/.env
        read_only: true
      # For SKYWATCH_RULES_PATH=rules/rules.toml. A mounted file would go stale once an editor replaced it.
      - ./rules:/app/rules:ro
    healthcheck:
      test: [CMD, skywatch, health]
      interval: 30s
      timeout: 10s
      start_period: 1m
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging:
      driver: local

  # docker compose --profile labeler up: TLS for your own labeler.
  # Set LABELER_HOST to its host name in .env, and SKYWATCH_SERVE_ADDRESS=0.0.0.0:4100.
  caddy:
    profiles: [labeler]
    image: caddy:2
    command: [caddy, reverse-proxy, --from, "${LABELER_HOST:-localhost}", --to, "skywatch:4100"]
    restart: unless-stopped
    ports: ["80:80", "443:443"]
    volumes:
      # The certificates, which may be issued only a few times a week.
      - caddy:/data
    cap_drop: [ALL]
    cap_add: [NET_BIND_SERVICE]
    security_opt: ["no-new-privileges:true"]
    logging:
      driver: local

  # docker compose --profile s3 up: a store at http://s3:7070, with one bucket, skywatch.
  s3:
    profiles: [s3]
    image: ghcr.io/versity/versitygw:v1.0.5
    command: [--port, ":7070", posix, /buckets]
    restart: unless-stopped
    environment:
      ROOT_ACCESS_KEY: ${AWS_ACCESS_KEY_ID:-}
      ROOT_SECRET_KEY: ${AWS_SECRET_ACCESS_KEY:-}
      # It refuses requests that are signed for another region.
      VGW_REGION: ${S3_REGION:-us-east-1}
    volumes:
      # Each folder in /buckets is a bucket.
      - s3:/buckets/skywatch

volumes:
  caddy:
  data:
  s3:
