# `docker compose -f docker-compose.watch.yml up` shows incidents arriving: a generated feed publishes the octet counters
# of ten routers and prints what it plants, and a watch on three workers finds that. Its folder is under runs/.
#
#   WATCH       more options for `rankmesh watch`, as in WATCH="--set answer.threshold=8"
#   LIVE_PORT   the live page's port on 127.0.0.1 (default: 9310)
#   BASE_IMAGE  the Debian image to build on
#
# docs/watching.md has the details.

x-confined: &confined
  image: ${RANKMESH_IMAGE:-rankmesh:local}
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]

services:
  broker:
    <<: *confined
    build:
      context: .
      args:
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
    security_opt: ["no-new-privileges:true"]
    command: [mosquitto, -c, /etc/mosquitto/mosquitto.conf]

  feed:
    <<: *confined
    security_opt: ["no-new-privileges:true"]
    command: [python, -m, rankmesh.deploy.feed, "mqtt://broker"]
    depends_on: [broker]

  watch:
    <<: *confined
    cap_add: [CHOWN, DAC_OVERRIDE, SETGID, SETUID]
    command: [as-owner, python, -m, rankmesh.deploy.container, watch]
    environment:
      WATCH: ${WATCH:-}
    volumes:
      - ./docker-compose.watch.yml:/owner:ro
      - ./runs:/runs
    depends_on: [broker, feed]
    stop_grace_period: 30s
    networks: [default, live]
    ports: ["127.0.0.1:${LIVE_PORT:-9310}:9310"]

networks:
  default:
    internal: true
  # No port can be published from an internal network. Without masquerading, this one leads no further than the host.
  live:
    driver_opts: {com.docker.network.bridge.enable_ip_masquerade: "false"}
