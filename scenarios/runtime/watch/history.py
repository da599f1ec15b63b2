"""The recent past of a Prometheus query as a table, for `solve`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from readers import limits
from readers.live.prometheus import Query
from readers.live.web import AwayError
from readers.metric_types import series_type
from readers.table import Table
from readers.times.stamps import SECOND, iso_labels
from scenarios.data.common import in_natural_order, listing
from scenarios.errors import InputError
from scenarios.runtime.watch.layout import FLUSH_SECONDS, routing_table
from scenarios.runtime.watch.login import server_at
from scenarios.runtime.watch.naming import name_series
from scenarios.runtime.watch.prometheus import as_read, step_of
from scenarios.schema import Scenario
from scenarios.schema.watching import SHORTEST_STEP, check_http

_SECONDS_IN = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_PART = re.compile(r"(\d{1,9}(?:\.\d+)?)([smhdw])")


@dataclass(frozen=True)
class History:
    url: str
    query: str
    seconds: float
    step: float | None
    name_by: Sequence[str]

    @classmethod
    def of(
        cls, source: object, query: str | None, last: str | None, step: float | None, name_by: Sequence[str] = ()
    ) -> "History":
        if not isinstance(source, str) or "://" not in source:
            raise InputError("--query, --last, --step and --name-by go with a Prometheus URL, as http://HOST:PORT")
        try:
            check_http(source, "source")
        except ValueError as error:
            raise InputError(str(error)) from None
        if not query or last is None:
            raise InputError("a Prometheus URL needs a query and a length of time, as in --query up --last 6h")
        if not isinstance(last, str) or not last or _PART.sub("", last):
            raise InputError(f"--last takes a length of time such as 90m, 6h or 1d12h, not {last!r}")
        if step is not None and not SHORTEST_STEP <= step <= 1e8:
            raise InputError(f"--step takes from {SHORTEST_STEP} to 100,000,000 seconds, not {step:g}")
        seconds = sum(float(count) * _SECONDS_IN[unit] for count, unit in _PART.findall(last))
        return cls(source, query, seconds, step, name_by)

    async def table(self, scenario: Scenario, routing: object = None, links: object = None) -> Table:
        """The series are named to fit the routing's rows, unless there are links to name them."""
        given = None if links is not None or scenario.data.links else routing_table(scenario, routing)
        wanted = set(given.row_labels or ()) if given else set()
        server, warnings = server_at("Prometheus", self.url, scenario.watch.ca_file), list[str]()
        try:
            return await self._table(Query(server, self.query, warnings.append), scenario, wanted, warnings)
        except AwayError as error:
            raise InputError(str(error)) from None
        finally:
            await server.close()

    async def _table(self, query: Query, scenario: Scenario, wanted: set[str], warnings: list[str]) -> Table:
        now = await query.now()
        step = await step_of(query, now, self.step)
        last = (now - min(step, round(FLUSH_SECONDS * SECOND))) // step
        slots = min(round(self.seconds * SECOND) // step, last)
        if slots < 2:
            raise InputError(f"--last must span two steps or more, and a step is {step / SECOND:g} s")
        limits.check_shape((1, slots), query.name)
        first, start, pages = (last + 1 - slots) * step, 0, []
        series = len(await query.samples(last * step, 1, step))
        while start < slots:
            count = min(query.page(step, series), slots - start)
            try:
                pages.append((start, await query.samples(first + start * step, count, step)))
                start += count
            except AwayError:
                if count == 1:
                    raise
        typed = await query.typed({one.series for _, page in pages for one in page if len(one.steps)})
        if not typed:
            raise InputError(
                f"{query.name} has no series for this query in that time. Check it in Prometheus' own page"
            )

        label_of = dict(zip(typed, name_series(list(typed.values()), self.name_by, wanted or None)[1], strict=True))
        if strays := [label for label in label_of.values() if wanted and label not in wanted]:
            warnings.append(f"these series are no rows of the routing, and are left out: {listing(strays)}")
        row_of = {label: row for row, label in enumerate(in_natural_order(wanted or label_of.values()))}
        limits.check_shape((len(row_of), slots), query.name)
        values, late = np.full((len(row_of), slots), np.nan), np.zeros((len(row_of), slots))
        for start, page in pages:
            for one in page:
                if (row := row_of.get(label_of.get(one.series, ""))) is not None:
                    values[row, start + one.steps], late[row, start + one.steps] = one.values, -one.ages
        # The history may begin before the server's does.
        begin = int((~np.isnan(as_read(values, scenario))).any(axis=0).argmax())
        times, tags = first + step * np.arange(begin, slots), {label_of[key]: dict(own) for key, own in typed.items()}
        return Table(
            values[:, begin:],
            tuple(row_of),
            iso_labels(times),
            time_axis_known=True,
            note=f"{query.name}: {len(row_of):,} series, {len(times):,} slots of {step / SECOND:g} s, times in UTC",
            seconds=(times - times[0]) / SECOND,
            late=late[:, begin:],
            warnings=tuple(dict.fromkeys(warnings)),
            declared_types={label: series_type(own) for label, own in tags.items()},
            tags=tags,
        )
