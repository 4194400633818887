# Copy .env.example to .env, set WSS_URL there, then: docker compose up
# docs/production.md has the rest.
services:
  skywatch:
    build: .
    restart: on-failure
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
    healthcheck:
      test: [CMD, skywatch, health]
      interval: 30s
      timeout: 10s
      start_period: 1m
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging:
      driver: local

  # docker compose --profile s3 up: a store at http://s3:7070, with one bucket, skywatch.
  s3:
    profiles: [s3]
    image: ghcr.io/versity/versitygw:v1.0.5
    command: [--port, ":7070", posix, /buckets]
    restart: on-failure
    environment:
      ROOT_ACCESS_KEY: ${AWS_ACCESS_KEY_ID:-}
      ROOT_SECRET_KEY: ${AWS_SECRET_ACCESS_KEY:-}
      # It refuses requests that are signed for another region.
      VGW_REGION: ${S3_REGION:-us-east-1}
    volumes:
      # Each folder in /buckets is a bucket.
      - s3:/buckets/skywatch

volumes:
  data:
  s3:
