# Three hosts behind nginx, with Redis between them. See docs/deploy.md.
x-host: &host
  build: .
  environment:
    JWT_SECRET: ${JWT_SECRET:?Set JWT_SECRET, in the environment or in .env}
    REDIS_URL: redis://redis:6379
    TRUSTED_PROXIES: 172.28.56.10
  depends_on:
    redis:
      condition: service_healthy
  restart: unless-stopped
  # Longer than DRAIN_TIMEOUT and DRAIN_PERIOD together.
  stop_grace_period: 30s
  read_only: true
  cap_drop: [ALL]
  ulimits:
    nofile: 65536
  deploy:
    resources:
      limits:
        memory: 512M
        cpus: '1.0'

# nginx looks names up once, so each host keeps its address when it is replaced.
services:
  host1:
    <<: *host
    networks: { default: { ipv4_address: 172.28.56.11 } }
  host2:
    <<: *host
    networks: { default: { ipv4_address: 172.28.56.12 } }
  host3:
    <<: *host
    networks: { default: { ipv4_address: 172.28.56.13 } }

  proxy:
    image: nginx:stable-alpine
    ports: ['8443:8443']
    volumes:
      - ./deploy/nginx.conf:/etc/nginx/nginx.conf:ro
      - ./deploy/certs:/etc/nginx/certs:ro
    depends_on:
      host1: { condition: service_healthy }
      host2: { condition: service_healthy }
      host3: { condition: service_healthy }
    restart: unless-stopped
    ulimits:
      nofile: 131072
    networks: { default: { ipv4_address: 172.28.56.10 } }

  redis:
    image: redis:7-alpine
    command: redis-server --appendonly yes --maxmemory 256mb --maxmemory-policy allkeys-lru
    volumes: ['redis:/data']
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
    restart: unless-stopped

networks:
  default:
    ipam:
      config:
        - { subnet: 172.28.56.0/24, ip_range: 172.28.56.128/25 }

volumes:
  redis:
