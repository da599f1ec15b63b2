# `docker compose up` runs a scenario on three workers, and leaves its folder and report under runs/.
#
#   SCENARIO         a bundled name, or a .toml file inside INPUTS (default: demo)
#   INPUTS           the folder that holds that file and its data (default: this one)
#   SET              overrides, as in SET="solver.method=tree seed=3"
#   BROKER_PASSWORD  makes the broker admit only the user rankmesh with this password; best set in a file .env
#   LIVE_PORT        the live page's port on 127.0.0.1 (default: 9310)
#   BASE_IMAGE       the Debian image to build on
#
# docs/deployment.md has the details, and `rankmesh split --compose` writes a file with one container per agent.

x-confined: &confined
  image: ${RANKMESH_IMAGE:-rankmesh:local}
  # `up` then builds the image if it is missing. With `build` it would do so every time.
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]

x-login: &login
  RANKMESH_MQTT_USERNAME: rankmesh
  RANKMESH_MQTT_PASSWORD: ${BROKER_PASSWORD:-}

x-worker: &worker
  <<: *confined
  security_opt: ["no-new-privileges:true"]
  command: [python, -m, rankmesh.deploy.container, worker]
  environment: *login
  depends_on:
    broker: {condition: service_healthy}

services:
  # The only container that sees all the data. It has no network, and has ended before the others start.
  split:
    <<: *confined
    build:
      context: .
      args:
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
    cap_add: &as-owner [CHOWN, DAC_OVERRIDE, SETGID, SETUID]
    network_mode: none
    command: [as-owner, python, -m, rankmesh.deploy.container, split]
    environment:
      SCENARIO: ${SCENARIO:-demo}
      SET: ${SET:-}
      INPUTS: ${INPUTS:-.}
      STARTED_IN: ${PWD:-}
    volumes:
      - ./docker-compose.yml:/owner:ro
      - {type: bind, source: "${INPUTS:-.}", target: /inputs, read_only: true}
      - plan:/plan
      - part-1:/parts/1
      - part-2:/parts/2
      - part-3:/parts/3

  broker:
    <<: *confined
    security_opt: ["no-new-privileges:true"]
    command: [python, -m, rankmesh.deploy.broker]
    environment:
      BROKER_PASSWORD: ${BROKER_PASSWORD:-}
    healthcheck:
      test: [CMD, python, -m, rankmesh.deploy.broker, check]
      interval: 3s
      timeout: 20s
      retries: 20
    depends_on:
      split: {condition: service_completed_successfully}

  worker-1:
    <<: *worker
    volumes: ["part-1:/shards:ro"]
  worker-2:
    <<: *worker
    volumes: ["part-2:/shards:ro"]
  worker-3:
    <<: *worker
    volumes: ["part-3:/shards:ro"]

  coordinator:
    <<: *confined
    cap_add: *as-owner
    command: [as-owner, python, -m, rankmesh.deploy.container, coordinator]
    environment:
      <<: *login
      SCENARIO: ${SCENARIO:-demo}
    volumes:
      - ./docker-compose.yml:/owner:ro
      - ./runs:/runs
      - plan:/plan:ro
    # Compose stops containers in the reverse order, so on Ctrl-C the coordinator can still collect the estimates.
    depends_on: [worker-1, worker-2, worker-3]
    stop_grace_period: 60s
    networks: [default, live]
    ports: ["127.0.0.1:${LIVE_PORT:-9310}:9310"]

networks:
  default:
    internal: true
  # No port can be published from an internal network. Without masquerading, this one leads no further than the host.
  live:
    driver_opts: {com.docker.network.bridge.enable_ip_masquerade: "false"}

volumes:
  plan:
  part-1:
  part-2:
  part-3:
