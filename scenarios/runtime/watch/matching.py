"""From a live series to its label."""

from typing import cast

from readers.live.lines import Key
from scenarios.runtime.watch.fleet import Tell
from scenarios.runtime.watch.layout import Layout


class Matcher:
    """A new series takes over the label of another only once that has gone quiet."""

    def __init__(self, layout: Layout, is_fixed: bool, tell: Tell) -> None:
        assert layout.clock is not None
        self._naming, self._tell, self._quiet = layout.naming, tell, layout.clock.step * 3 // 2
        self._allowed = set(layout.rows) if is_fixed else None
        self._first = {cast(Key, one.tags): layout.rows[one.row] for one in layout.series}
        self._labels: dict[Key, str] = {}
        self._holders: dict[str, tuple[Key, int]] = {}
        """With the time of its last reading."""

    def label_of(self, series: Key, micros: int | None) -> str | None:
        """With no time, as for a stretch of history, any series may have the label that its tags spell."""
        if (label := self._labels.get(series)) is None:
            label = self._first.get(series) or (self._naming.label(series) if self._naming else None)
            if label == "":  # It was there at the start, and is not wanted.
                return None
            if label is None or (self._allowed is not None and label not in self._allowed):
                self._tell("unknown", f"{dict(series)} is no {'row' if self._allowed else 'metric'} of this watch")
                return None
        holder, since = self._holders.get(label, (series, 0))
        if holder != series and micros is not None and micros - since < self._quiet:
            self._tell("unknown", f"{dict(series)} would be a second {label!r}. Tell them apart with --name-by")
            return None
        self._holders[label], self._labels[series] = (series, micros or 0), label
        return label

    def forget(self, micros: int) -> None:
        """The series that were quiet by this time."""
        self._holders = {label: held for label, held in self._holders.items() if micros - held[1] < self._quiet}
        self._labels = {series: label for label, (series, _) in self._holders.items()}
