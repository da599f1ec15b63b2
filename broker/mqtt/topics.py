"""Every topic of a run. They hold only the run's name and agent indices, never a user's text."""

import re

ROOT = "rankmesh"


class Topics:
    def __init__(self, name: str) -> None:
        if not re.fullmatch(r"[0-9a-fA-F]{1,64}", name):
            raise ValueError(f"a run's name must be 1 to 64 hexadecimal digits, not {name!r}")
        self.name = name
        self._root = f"{ROOT}/{name}"
        self.control = f"{self._root}/control"
        self.all_telemetry = f"{self._root}/telemetry/+"
        self.all_messages = f"{self._root}/mesh/#"

    def link(self, to: int, sender: int) -> str:
        return f"{self._root}/mesh/link/{to:d}/{sender:d}"

    def links_to(self, to: int) -> str:
        """A filter for all of an agent's incoming links; brokers spend memory and time on each filter."""
        return f"{self._root}/mesh/link/{to:d}/+"

    def broadcast(self, sender: int) -> str:
        return f"{self._root}/mesh/broadcast/{sender:d}"

    def telemetry(self, agent: int) -> str:
        return f"{self._root}/telemetry/{agent:d}"
