# Two nodes, HAProxy and PostgreSQL:
#     POSTGRES_PASSWORD=... docker compose -f docker/cluster.yaml up --build
# As it stands it is open to anyone on this machine. docs/how-to/cluster.md has the rest.
name: have-cluster

x-node: &node
  build:
    context: ..
    dockerfile: docker/Dockerfile
  restart: unless-stopped
  depends_on:
    db:
      condition: service_healthy
  environment:
    HAVE_BROKER_DB: postgresql://broker@db/have
    PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    HAVE_BROKER_BALANCERS: 172.30.0.2
    # Replace this with a configuration that has [[clients]] before you let other machines in.
    HAVE_BROKER_ALLOW_ANONYMOUS: "true"
  ulimits:
    nofile: 65536

services:
  node1: *node
  node2: *node

  balancer:
    image: haproxy:3.0-alpine
    restart: unless-stopped
    depends_on: [node1, node2]
    networks:
      default:
        ipv4_address: 172.30.0.2
    ports:
      - "127.0.0.1:2575:2575"
      - "127.0.0.1:8575:8575"
    volumes:
      - ./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro

  db:
    image: postgres:17-alpine
    restart: unless-stopped
    environment:
      POSTGRES_DB: have
      POSTGRES_USER: broker
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    healthcheck:
      test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "broker", "-d", "have"]
      interval: 2s
    volumes:
      - data:/var/lib/postgresql/data

networks:
  default:
    ipam:
      config:
        - subnet: 172.30.0.0/24
          ip_range: 172.30.0.128/25  # Keeps the balancer's address free for it.

volumes:
  data:
