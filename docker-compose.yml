# Two gateways behind nginx, on Postgres and Redis:
#
#   deploy/compose/make-env.sh     # writes random secrets to .env
#   docker compose up --build --wait
#
# Only the proxy has a published port, on the host's loopback. deploy/README.md has the rest.
name: seqgate

x-gateway: &gateway
  build: .
  restart: unless-stopped
  depends_on:
    postgres:
      condition: service_healthy
    redis:
      condition: service_healthy
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Longer than --drain, and the commits in flight after it.
  stop_grace_period: 30s
  # The health check, on /readyz, comes with the image.

x-gateway-environment: &gateway-environment
  SEQGATE_DATABASE_URL: postgres://postgres:${POSTGRES_PASSWORD:?run deploy/compose/make-env.sh}@postgres:5432/seqgate
  SEQGATE_REDIS_URL: redis://:${REDIS_PASSWORD:?run deploy/compose/make-env.sh}@redis:6379
  SEQGATE_API_KEY: ${SEQGATE_API_KEY:?run deploy/compose/make-env.sh}
  SEQGATE_JWT_SECRET: ${SEQGATE_JWT_SECRET:?run deploy/compose/make-env.sh}
  SEQGATE_LOG_FORMAT: json

services:
  postgres:
    image: postgres:15-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_DB: seqgate
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run deploy/compose/make-env.sh}
    shm_size: 256mb
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because the server that initialises the database listens on a Unix socket alone.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, postgres, -d, seqgate]
      interval: 5s
      timeout: 3s
      start_period: 60s

  redis:
    image: redis:7-bookworm
    restart: unless-stopped
    # Buffers can be rebuilt from the log, but stream entries that no gateway has read yet cannot.
    command: [redis-server, --appendonly, "yes", --requirepass, "${REDIS_PASSWORD:?run deploy/compose/make-env.sh}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?run deploy/compose/make-env.sh}
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      timeout: 3s
      start_period: 30s

  gateway-1:
    <<: *gateway
    environment:
      <<: *gateway-environment
      SEQGATE_NODE_NAME: gateway-1
    volumes:
      - gateway-1:/data

  gateway-2:
    <<: *gateway
    environment:
      <<: *gateway-environment
      SEQGATE_NODE_NAME: gateway-2
    volumes:
      - gateway-2:/data

  proxy:
    image: nginx:1.28-alpine
    restart: unless-stopped
    depends_on:
      gateway-1:
        condition: service_healthy
      gateway-2:
        condition: service_healthy
    ports:
      - ${PROXY_ADDRESS:-127.0.0.1:8080}:8080
    ulimits:
      nofile: 65536
    volumes:
      - ./deploy/compose/proxy.conf:/etc/nginx/nginx.conf:ro
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8080/readyz"]
      interval: 5s
      timeout: 3s

volumes:
  postgres:
  redis:
  gateway-1:
  gateway-2:
