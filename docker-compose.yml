# A farm on one machine. docs/how-to/compose.md says how to make the three secrets that it needs.
name: flowq

x-service: &service
  restart: unless-stopped
  logging:
    driver: local

x-flowq: &flowq
  <<: *service
  build:
    context: .
    dockerfile: deploy/Dockerfile
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    redis:
      condition: service_healthy

x-bus: &bus
  FLOWQ_REDIS_URL: redis://:${REDIS_PASSWORD:?put it in .env}@redis:6379/0
  FLOWQ_LOG_FORMAT: json

x-storage: &storage
  FLOWQ_STORAGE_URL: ${FLOWQ_STORAGE_URL:-/var/lib/flowq/blobs}
  # Passed on where they are set.
  AWS_ACCESS_KEY_ID:
  AWS_SECRET_ACCESS_KEY:
  AWS_REGION:
  AWS_ENDPOINT_URL:

x-probe: &probe
  interval: 5s
  timeout: 10s
  retries: 6
  start_period: 60s

x-worker: &worker
  <<: *flowq
  environment:
    <<: [*bus, *storage]
    HF_TOKEN:
    FLOWQ_PRICE_PER_HOUR:
  volumes: ["data:/var/lib/flowq"]
  stop_grace_period: 130s
  healthcheck:
    <<: *probe
    # A slot writes this once it has loaded its nodes.
    test: ["CMD-SHELL", "ls $${TMPDIR:-/tmp}/flowq-slot-*/announcement"]

services:
  redis:
    <<: *service
    image: redis:7
    command: ["redis-server", "/etc/flowq-redis.conf"]
    configs:
      - source: redis
        target: /etc/flowq-redis.conf
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?put it in .env}
    volumes: ["redis:/data"]
    ports: ["${REDIS_ADDRESS:-127.0.0.1}:6379:6379"]
    healthcheck:
      <<: *probe
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]

  postgres:
    <<: *service
    image: postgres:17
    environment:
      POSTGRES_USER: flowq
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?put it in .env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      <<: *probe
      # Over TCP, since the server that makes the database on a first start answers on the socket.
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "flowq"]

  coordinator:
    <<: *flowq
    command: ["coordinator", "--host", "0.0.0.0", "--port", "7777"]
    environment:
      <<: [*bus, *storage]
      FLOWQ_DATABASE_URL: postgresql://flowq:${POSTGRES_PASSWORD:?put it in .env}@postgres:5432/flowq
      FLOWQ_TOKEN: ${FLOWQ_TOKEN:?put it in .env}
      FLOWQ_READ_TOKEN:
    volumes: ["data:/var/lib/flowq"]
    ports: ["127.0.0.1:7777:7777"]
    depends_on:
      redis:
        condition: service_healthy
      postgres:
        condition: service_healthy
    healthcheck:
      <<: *probe
      test: ["CMD", "python", "-c", "import httpx; httpx.get('http://127.0.0.1:7777/readyz', trust_env=False).raise_for_status()"]

  worker:
    <<: *worker
    command: ["worker", "--name", "cpu", "--slots", "${CPU_SLOTS:-2}", "--drain-seconds", "120"]

  gpu-worker:
    <<: *worker
    profiles: [gpu]
    build:
      context: .
      dockerfile: deploy/Dockerfile.gpu
      args:
        CUDA: ${CUDA:-}
        TORCH_INDEX_URL: ${TORCH_INDEX_URL:-}
    command: ["worker", "--name", "gpu", "--drain-seconds", "120"]
    shm_size: 2gb
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

  flower:
    <<: *flowq
    command: ["flower", "--host", "0.0.0.0", "--port", "5555"]
    environment:
      <<: *bus
      FLOWQ_TOKEN: ${FLOWQ_TOKEN:?put it in .env}
    ports: ["127.0.0.1:5555:5555"]
    healthcheck:
      <<: *probe
      test: ["CMD", "python", "-c", "import httpx; httpx.get('http://127.0.0.1:5555/healthcheck', trust_env=False).raise_for_status()"]

configs:
  # A file, so that the password is on no command line.
  redis:
    content: |
      requirepass "${REDIS_PASSWORD:?put it in .env}"
      appendonly yes
      maxmemory-policy noeviction

volumes:
  data:
  postgres:
  redis:
