# A server and four clients over real IP multicast. docs/guides/compose.md lists the variables.

x-service: &service
  image: ${XORCAST_IMAGE:-xorcast}
  networks: [link]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Some engines drop IPv4 multicast on an internal network, and the link is then IPv6 multicast.
  sysctls:
    net.ipv6.conf.all.disable_ipv6: 0
    net.ipv6.conf.default.accept_dad: 0
  restart: unless-stopped

# Without XORCAST_VIDEOS the library is the volume of clips, and this is never read.
x-videos: &videos
  type: bind
  source: ${XORCAST_VIDEOS:-/dev/null}
  target: /library
  read_only: true
  bind:
    # Naming this default makes Compose refuse a folder that is not there, where it would make one.
    # So would create_host_path, which version 1 does not know.
    propagation: rprivate

x-healthcheck: &healthcheck
  test:
    - CMD
    - python3
    - -c
    - import http.client as h; c = h.HTTPConnection("127.0.0.1", 8700, 4); c.request("GET", "/healthz"); exit(c.getresponse().status != 200)
  interval: 10s
  timeout: 5s
  start_period: 1h

services:
  server:
    <<: *service
    pull_policy: build
    build: &build
      context: .
      args:
        BASE_IMAGE: ${XORCAST_BASE_IMAGE:-python:3.12-slim}
    command: [python3, -m, xorcast.cli._compose, server]
    environment:
      XORCAST_CLIENTS: ${XORCAST_CLIENTS:-4}
      XORCAST_VIDEOS: ${XORCAST_VIDEOS:-}
      XORCAST_PORTS: ${XORCAST_PORTS:-8700-8716}
      XORCAST_TOKEN: ${XORCAST_TOKEN:-}
      XORCAST_FRACTION: ${XORCAST_FRACTION:-}
      XORCAST_MERGE: ${XORCAST_MERGE:-}
      XORCAST_POLICY: ${XORCAST_POLICY:-}
      XORCAST_LINK_RATE: ${XORCAST_LINK_RATE:-}
      XORCAST_FILL_RATE: ${XORCAST_FILL_RATE:-}
    volumes:
      - *videos
      - clips:/data/clips
      - state:/data/state
      - secret:/data/secret
    healthcheck: *healthcheck

  client:
    <<: *service
    pull_policy: never
    depends_on: [server]
    deploy:
      replicas: ${XORCAST_CLIENTS:-4}
    command: [python3, -m, xorcast.cli._compose, client]
    environment:
      XORCAST_CACHE_SIZE: ${XORCAST_CACHE_SIZE:-}
      XORCAST_PAGE_PORT: ${XORCAST_PAGE_PORT:-8699}
      XORCAST_PORTS: ${XORCAST_PORTS:-8700-8716}
      XORCAST_TOKEN: ${XORCAST_TOKEN:-}
    volumes:
      - caches:/data/caches
      - secret:/data/secret:ro
    healthcheck: *healthcheck

  # Docker publishes no port from an internal network, and gives replicas no fixed ones.
  gateway:
    <<: *service
    pull_policy: never
    depends_on: [server]
    command: [python3, -m, xorcast.cli._compose, gateway]
    networks: [link, host-side]
    ports:
      - 127.0.0.1:${XORCAST_PORTS:-8700-8716}:${XORCAST_PORTS:-8700-8716}
      - 127.0.0.1:${XORCAST_PAGE_PORT:-8699}:${XORCAST_PAGE_PORT:-8699}
    environment:
      XORCAST_PAGE_PORT: ${XORCAST_PAGE_PORT:-8699}
      XORCAST_PORTS: ${XORCAST_PORTS:-8700-8716}
    volumes:
      - caches:/data/caches:ro

  viewers:
    <<: *service
    pull_policy: never
    depends_on: [server]
    command: [python3, -m, xorcast.cli._compose, viewers]
    environment:
      XORCAST_CLIENTS: ${XORCAST_CLIENTS:-4}
      XORCAST_VIDEOS: ${XORCAST_VIDEOS:-}
      XORCAST_VIEWERS: ${XORCAST_VIEWERS:-}
      XORCAST_PAGE_PORT: ${XORCAST_PAGE_PORT:-8699}
      XORCAST_PORTS: ${XORCAST_PORTS:-8700-8716}
      XORCAST_TOKEN: ${XORCAST_TOKEN:-}
    volumes:
      - *videos
      - clips:/data/clips:ro
      - caches:/data/caches:ro
      - secret:/data/secret:ro

  # Servers for real sites, on the host's own network: docker compose --profile groups up group
  group:
    profiles: [groups]
    image: ${XORCAST_IMAGE:-xorcast}
    pull_policy: build
    build: *build
    network_mode: host
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    deploy:
      replicas: ${XORCAST_GROUPS:-2}
    command: [python3, -m, xorcast.cli._compose, group]
    environment:
      XORCAST_GROUP_LISTEN: ${XORCAST_GROUP_LISTEN:-}
      XORCAST_VIDEOS: ${XORCAST_VIDEOS:-}
      XORCAST_SLOTS: ${XORCAST_CLIENTS:-4}
      XORCAST_TOKEN: ${XORCAST_TOKEN:-}
      XORCAST_FRACTION: ${XORCAST_FRACTION:-}
      XORCAST_POLICY: ${XORCAST_POLICY:-}
      XORCAST_LINK_RATE: ${XORCAST_LINK_RATE:-}
      XORCAST_FILL_RATE: ${XORCAST_FILL_RATE:-}
      XORCAST_TTL: ${XORCAST_TTL:-}
    volumes:
      - *videos
      - clips:/data/clips:ro
      - state:/data/state
      - secret:/data/secret
    healthcheck:
      <<: *healthcheck
      test:
        - CMD
        - python3
        - -c
        - import http.client as h; a, p = open("/tmp/listen").read().split(); c = h.HTTPConnection(a, int(p), 4); c.request("GET", "/healthz"); exit(c.getresponse().status != 200)

networks:
  link:
    internal: true
  host-side:

volumes:
  caches:
  clips:
  secret:
  state:
