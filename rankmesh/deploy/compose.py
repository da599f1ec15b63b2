"""A Compose file for a split, with one container per agent."""

from collections.abc import Sequence
from pathlib import Path

from rankmesh.deploy.broker import URL
from rankmesh.deploy.broker_settings import PASSWORD_VARIABLE, USER
from scenarios.runtime.shards import shard_path

LIVE_PORT = 9310
_HEAD = f"""\
# Written by `rankmesh split --compose`. `docker compose up` here leaves the run folder and its report under runs/.
# Meanwhile its live page is at http://127.0.0.1:{LIVE_PORT}, or at the port LIVE_PORT.
# The image comes from `docker compose build` in a clone of rankmesh.
# With {PASSWORD_VARIABLE}, best set in a file .env here, the broker admits only the user {USER} with that password.

x-confined: &confined
  image: ${{RANKMESH_IMAGE:-rankmesh:local}}
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]

x-login: &login
  RANKMESH_MQTT_USERNAME: {USER}
  RANKMESH_MQTT_PASSWORD: ${{{PASSWORD_VARIABLE}:-}}

x-agent: &agent
  <<: *confined
  security_opt: ["no-new-privileges:true"]
  command: [rankmesh, worker, /agent.shard, --broker, "{URL}"]
  environment: *login
  depends_on:
    broker: {{condition: service_healthy}}

networks:
  default:
    internal: true
  # No port can be published from an internal network. Without masquerading, this one leads no further than the host.
  live:
    driver_opts: {{com.docker.network.bridge.enable_ip_masquerade: "false"}}

services:
  broker:
    <<: *confined
    security_opt: ["no-new-privileges:true"]
    command: [python, -m, rankmesh.deploy.broker]
    environment:
      {PASSWORD_VARIABLE}: ${{{PASSWORD_VARIABLE}:-}}
    healthcheck:
      test: [CMD, python, -m, rankmesh.deploy.broker, check]
      interval: 3s
      timeout: 20s
      retries: 20

  coordinator:
    <<: *confined
    cap_add: [CHOWN, DAC_OVERRIDE, SETGID, SETUID]
    command: [as-owner, python, -m, rankmesh.deploy.container, coordinator]
    environment: *login
    volumes:
      - ./docker-compose.yml:/owner:ro
      - ./manifest.json:/plan/manifest.json:ro
      - ./scenario.toml:/plan/scenario.toml:ro
      - ./runs:/runs
    stop_grace_period: 60s
    networks: [default, live]
    ports: ["127.0.0.1:${{LIVE_PORT:-{LIVE_PORT}}}:{LIVE_PORT}"]
    # Compose stops containers in the reverse order, so on Ctrl-C the coordinator can still collect the estimates.
    depends_on:
"""
_KEEPING = """\
    security_opt: []
    cap_add: [CHOWN, DAC_OVERRIDE, SETGID, SETUID]
    command: [as-owner, python, -m, rankmesh.deploy.container, private-worker]
    volumes: ["{mount}", "./docker-compose.yml:/owner:ro", "./results/agent-{n}:/runs"]
"""
"""An agent of a private run writes its own results, as the coordinator does otherwise."""


def compose_file(agents: Sequence[str], private: bool = False) -> str:
    """Services go by number. A name is the user's text, so it appears only in a comment, and escaped."""
    parts = [_HEAD, *(f"      - agent-{n}\n" for n in range(len(agents)))]
    for n, name in enumerate(agents):
        mount = f"./{shard_path(Path(), n)}:/agent.shard:ro"
        own = _KEEPING.format(mount=mount, n=n) if private else f'    volumes: ["{mount}"]\n'
        parts.append(f"\n  agent-{n}:  # {name!a}\n    <<: *agent\n{own}")
    return "".join(parts)
