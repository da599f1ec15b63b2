# Written by `rankmesh split --compose`. `docker-compose up` here leaves the run folder and its report under runs/.
# The image comes from `docker-compose build` in a clone of rankmesh.

x-confined: &confined
  image: ${RANKMESH_IMAGE:-rankmesh:local}
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]

x-agent: &agent
  <<: *confined
  security_opt: ["no-new-privileges:true"]
  command: [rankmesh, worker, /agent.shard, --broker, "mqtt://broker:1883"]
  depends_on:
    broker: {condition: service_healthy}

networks:
  default:
    internal: true

services:
  broker:
    <<: *confined
    security_opt: ["no-new-privileges:true"]
    command: [python, -m, rankmesh.deploy.broker]
    healthcheck:
      test: [CMD, python, -m, rankmesh.deploy.broker, check]
      interval: 3s
      timeout: 20s
      retries: 20

  coordinator:
    <<: *confined
    cap_add: [CHOWN, DAC_OVERRIDE, SETGID, SETUID]
    command: [as-owner, python, -m, rankmesh.deploy.container, coordinator]
    volumes:
      - ./docker-compose.yml:/owner:ro
      - ./manifest.json:/plan/manifest.json:ro
      - ./scenario.toml:/plan/scenario.toml:ro
      - ./runs:/runs
    stop_grace_period: 60s
    # Compose stops containers in the reverse order, so on Ctrl-C the coordinator can still collect the estimates.
    depends_on:
      - agent-0
      - agent-1

  agent-0:  # '0'
    <<: *agent
    volumes: ["./agent-0.shard:/agent.shard:ro"]

  agent-1:  # '1'
    <<: *agent
    volumes: ["./agent-1.shard:/agent.shard:ro"]
