# One broker on SQLite: docker compose -f docker/compose.yaml up --build
# As it stands it is open to anyone on this machine. docs/how-to/deployment.md says how to let others in.
name: have-broker

services:
  broker:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: have-broker
    restart: unless-stopped
    environment:
      # Replace this with the next line before you publish the ports on another address.
      HAVE_BROKER_ALLOW_ANONYMOUS: "true"
      # HAVE_BROKER_CONFIG: /etc/have-broker/broker.toml
    ports:
      - "127.0.0.1:2575:2575"
      - "127.0.0.1:8575:8575"
    volumes:
      - data:/data
      # - /etc/have-broker:/etc/have-broker:ro
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    ulimits:
      nofile: 65536
    stop_grace_period: 30s

volumes:
  data:
