"""What all agents know about a stream's slots, which are numbered from 0."""

from dataclasses import dataclass

from agents.detect.cells import threshold_for
from agents.detect.days import absence_delay
from agents.detect.stream import MOST_SLOTS
from agents.detect.tracker import Rules
from agents.series.timeline import Pace
from agents.shard import Shard

BLOCK = MOST_SLOTS
"""What is usual changes only at multiples of so many slots, and no round spans one. So a round may take several slots
at once when the agents are behind, and still give what single slots would."""
QUIET_SLOTS = 2016
"""The threshold is that of a table with so many."""


@dataclass(frozen=True)
class Horizons:
    """How far back the agents look, for each purpose. Lengths are in slots."""

    pace: Pace
    history: int
    settle: int
    """An incident that lasts longer is a shift."""
    forgetting: float
    """What is left of the subspace's past after each slot."""

    def rules(self, shard: Shard) -> Rules:
        natural, asked = threshold_for(shard.total_flows * QUIET_SLOTS), shard.options.questions.threshold
        return Rules(natural, asked, self.pace.half, self.settle, absence_delay(self.pace.cycle))
