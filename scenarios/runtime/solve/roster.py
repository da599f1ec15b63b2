"""Which worker speaks for which agent."""

from dataclasses import dataclass, field

from scenarios.runtime.solve.control import Claim
from scenarios.runtime.solve.session import Tally

TAKEOVER_SECONDS = 3.0
"""A worker that has been silent for this long gives way to another that claims its agents."""
_FORGET_SECONDS = 60.0
_MOST_APPLICANTS = 10_000


@dataclass
class Contact:
    """One life of one worker."""

    since: float
    heard_at: float
    agents: set[int] = field(default_factory=set)
    refused: bool = False
    events: int = 0
    steps: int = 0
    alive: list[int] = field(default_factory=list)
    awaited: list[list[int]] = field(default_factory=list)
    totals: list[int] = field(default_factory=lambda: [0, 0, 0])
    checkpoint: int = 0
    tally: Tally | None = None
    final: bool = False


class Roster:
    """No two `current` workers share an agent."""

    def __init__(self) -> None:
        self.current: dict[str, Contact] = {}
        self.replaced: dict[str, Contact] = {}
        self._applicants: dict[str, Contact] = {}

    @property
    def refused(self) -> list[str]:
        return [name for name, each in self._applicants.items() if each.refused]

    @property
    def lives(self) -> list[Contact]:
        """Every worker that was ever admitted, the earlier lives first."""
        return [*self.replaced.values(), *self.current.values()]

    def claim(self, claim: Claim, agent: int, now: float) -> bool:
        """Returns whether a worker was admitted or refused by this."""
        name = claim.worker
        if name in self.current:
            self.current[name].heard_at = now
            return False
        if name not in self._applicants:
            waiting = self._applicants.items()
            self._applicants = {key: each for key, each in waiting if now < each.heard_at + _FORGET_SECONDS}
            if name in self.replaced or len(self._applicants) >= _MOST_APPLICANTS:
                return False
        newcomer = self._applicants.setdefault(name, Contact(now, now))
        newcomer.heard_at = now
        newcomer.agents.add(agent)
        if len(newcomer.agents) < claim.hosts or newcomer.refused:
            return False
        rivals = {key: each for key, each in self.current.items() if each.agents & newcomer.agents}
        if any(now < each.heard_at + TAKEOVER_SECONDS for each in rivals.values()):
            newcomer.refused = any(each.heard_at > newcomer.since + TAKEOVER_SECONDS for each in rivals.values())
            return newcomer.refused
        self.replaced |= {key: self.current.pop(key) for key in rivals}
        newcomer.alive = sorted(newcomer.agents)
        self.current[name] = self._applicants.pop(name)
        return True
