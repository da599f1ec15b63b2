"""A source that gives each reading only once. A reading goes into the journal as it comes, and then into its slot."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Sequence

from agents.watch.backlog import Readings
from readers.live.lines import Reading
from scenarios.runtime.watch.fleet import Tell
from scenarios.runtime.watch.journal import Journal
from scenarios.runtime.watch.layout import Given, Layout
from scenarios.runtime.watch.slotting import Slotter
from scenarios.runtime.watch.source import Trouble
from scenarios.schema import Scenario


class Pushed(ABC):
    in_order: bool
    """Whether the readings come about in the order of their times."""

    def __init__(self, scenario: Scenario, given: Given, tell: Tell, trouble: Trouble) -> None:
        self._scenario, self._given, self._tell, self._trouble = scenario, given, tell, trouble
        self._inbox: list[Reading] = []
        self._journal: Journal | None = None
        self._ended = False

    def keep_in(self, journal: Journal) -> None:
        self._journal = journal
        journal.hear(self._inbox)

    def _accept(self, readings: Sequence[Reading]) -> None:
        if self._journal is not None:
            self._journal.hear(readings)
        self._inbox += readings

    @abstractmethod
    async def _wait(self, seconds: float) -> float:
        """Until something has been accepted, or for so long. Returns the seconds in which something could have come."""

    async def slots(self, layout: Layout, start: int) -> AsyncIterator[Readings]:
        assert self._journal is not None
        journal, waited = self._journal, 0.0
        slotter = Slotter(layout, journal.fleet, start, layout.wait(self._scenario), self._tell, self.in_order)
        slotter.add_again(journal.heard)
        journal.heard = []
        while True:
            came, self._inbox = self._inbox, []
            slotter.add(came, waited)
            for slots in slotter.closed(waited, at_the_end=self._ended):
                for readings in journal.fleet.take(slots):
                    yield readings
            if self._ended or journal.is_bloated:
                journal.rewrite([*slotter.waiting(), *self._inbox])
            if self._ended:
                return
            # The time that goes on judging, or in which the source is away, makes no reading late.
            waited += await self._wait(slotter.next_at - waited)
