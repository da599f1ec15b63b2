"""A run with its answers: episodes and incidents, the ranked entries of A and the labelled tables."""

from functools import cached_property
from typing import TYPE_CHECKING, Literal

from rankmesh.results.anomalies import Anomaly, ranked_anomalies
from rankmesh.results.incidents import episode_frame, incident_frame, score_series
from rankmesh.results.stored import Stored
from rankmesh.results.tables import Table, anomaly_frame, main_table, part_table
from scenarios.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame, Series


class Run(Stored):
    def episodes(self) -> "DataFrame":
        """The rows of episodes.csv, indexed by rank."""
        return episode_frame(self)

    def incidents(self) -> "DataFrame":
        """The rows of incidents.csv, indexed by rank."""
        return incident_frame(self)

    def scores(self) -> "Series":
        """How unusual each slot is, as in scores.csv."""
        return score_series(self)

    @cached_property
    def ranked(self) -> list[Anomaly]:
        """The non-zero entries of A, the most anomalous first."""
        return ranked_anomalies(self)

    def anomalies(self) -> "DataFrame":
        """The rows of anomalies.csv, indexed by rank."""
        return anomaly_frame(self, self.ranked)

    def frame(self, part: Literal["X", "A"]) -> "DataFrame":
        """X or A with its labels, lying as the input did."""
        return self._framed(part_table(self, part), part)

    def table(self) -> "DataFrame":
        """The completed table, the cleaned one, or the coefficients, as the problem has it."""
        return self._framed(main_table(self), "estimate")

    def _framed(self, table: Table | None, what: str) -> "DataFrame":
        if table is None:
            raise InputError(f"this run ({self.summary['problem']}, {self.status}) has no {what}")
        return table.frame(self.axes)
