"""A Mosquitto access list that confines each credential to its agents' own links."""

from collections.abc import Mapping, Sequence

from broker.errors import BrokerError
from broker.mqtt.topics import Topics


def mosquitto_acl(
    topics: Topics,
    neighbours: Sequence[Sequence[int]] | Mapping[int, Sequence[int]],
    users: Mapping[str, Sequence[int]],
    coordinator: str,
) -> str:
    """The text of an `acl_file`. `users` gives the agents that each user name may host."""
    for user in (coordinator, *users):
        if not user or not user.isprintable() or user != user.strip() or set(user) & set(":+#/"):
            raise BrokerError(f"{user!r} cannot be a broker user's name; use printable text without : + # or /")
    if coordinator in users:
        raise BrokerError(f"the coordinator's user {coordinator!r} also hosts agents; give it a name of its own")
    lines = [
        f"# Access list for rankmesh run {topics.name}. Whatever is not listed is denied.",
        "",
        f"user {coordinator}",
        f"topic read {topics.all_telemetry}",
        f"topic write {topics.control}",
    ]
    for user, agents in users.items():
        rules = [f"read {topics.control}"]
        for agent in agents:
            rules += [f"write {topics.telemetry(agent)}", f"write {topics.broadcast(agent)}"]
            for neighbour in neighbours[agent]:
                rules += [
                    f"write {topics.link(neighbour, agent)}",
                    f"read {topics.link(agent, neighbour)}",
                    f"read {topics.broadcast(neighbour)}",
                ]
        lines += ["", f"user {user}", *(f"topic {rule}" for rule in dict.fromkeys(rules))]
    return "\n".join(lines) + "\n"
