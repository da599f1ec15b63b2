"""Sends alerts through the v2 API of one Alertmanager.

Alertmanager knows an alert by its labels, so those stay as they were when it first fired. A firing alert has no
`endsAt`, and is sent again and again, or it would end after Alertmanager's `resolve_timeout`. One that is over is sent
with its end, and is kept for as long as its episode may open again.
"""

import asyncio
import contextlib
import json
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

from rankmesh.watching.alerts import Alerts
from rankmesh.watching.folder import State
from rankmesh.watching.outlet import Outlet
from readers.live.web import FIRST_RETRY, SLOWEST_RETRY, AwayError, RefusedError
from scenarios.runtime.watch.login import server_at
from scenarios.schema import Scenario
from scenarios.store.folder import Record

RESEND_SECONDS = 30.0
BATCH = 200
MISSED_BEATS = 4
"""The heartbeat ends once it has not been sent for so many times `RESEND_SECONDS`."""
BLIND = 0
"""The `id` of the alert that nothing is judged. Those of episodes begin at 1."""


class Alerter(Outlet):
    def __init__(
        self, scenario: Scenario, state: State, alerts: Alerts, server: int, trouble: Callable[[str | None], None]
    ) -> None:
        """`server` is a position among the scenario's Alertmanagers. Each has its own copy of an alert in the state."""
        super().__init__(state, alerts.name, trouble)
        self._watch, self._alerts, self._number = scenario.watch, alerts, server
        self._server = server_at("Alertmanager", self._watch.alertmanagers[server], self._watch.ca_file)
        self._progress_at_start = state.book.progress

    @property
    def _own(self) -> list[Record]:
        return [alert for alert in self._state.alerts if alert.get("server", 0) == self._number]

    def take(self, events: Sequence[Record]) -> None:
        state, book, own = self._state, self._state.book, {alert["id"]: alert for alert in self._own}
        if (reason := state.troubles.get("stream")) is not None:
            notes = {"summary": reason, "description": "\n".join(state.troubles.values())}
            self._update(own.get(BLIND) or self._add(BLIND, self._alerts.blind()), notes, over=False)
        elif BLIND in own and book.progress != self._progress_at_start:  # A resume alone does not end it.
            self._update(own[BLIND], own[BLIND]["annotations"], over=True)

        # An episode may become long or large enough in a slot that has no event.
        ongoing = {entry["episode"] for entry in book.entries if entry["state"] == "open" and entry["announced"]}
        news = {event["episode"] for event in events if "id" in event}
        for episode in self._alerts.episodes(book, ongoing | news):
            if (number := episode["id"]) in own or self._alerts.is_due(episode):
                alert = own.get(number) or self._add(number, self._alerts.labels(episode))
                notes = self._alerts.annotations(episode, is_new=not alert["sent"])
                self._update(alert, notes, number not in ongoing, number in news)

        growing, now = {episode.id for episode in book.groups.growing if episode.id}, time.time()
        state.alerts[:] = [one for one in state.alerts if one["id"] in growing or _is_live(one, now)]
        if self.waiting:
            self._bound(state.alerts)

    def _add(self, number: int, labels: dict[str, str]) -> Record:
        alert = {"id": number, "server": self._number, "labels": labels, "fired": None, "version": 0, "sent": 0}
        self._state.alerts.append(alert)
        return alert

    @staticmethod
    def _update(alert: Record, annotations: dict[str, str], over: bool, is_news: bool = False) -> None:
        """News is sent at once, as are a start and an end. Other annotations go with the next resend."""
        alert["annotations"] = annotations
        if is_news or over != alert.get("over"):
            if (alert.get("ends") or float("inf")) <= time.time():
                alert["fired"] = None
            alert |= {"over": over, "ends": None, "version": alert["version"] + 1}

    @property
    def waiting(self) -> int:
        return sum(map(_is_news, self._own))

    async def deliver(self) -> None:
        pause, resend_at = FIRST_RETRY, 0.0
        try:
            while True:
                self._news.clear()
                everything, now = time.monotonic() >= resend_at, time.time()
                try:
                    if everything:
                        # Even with no heartbeat, this shows whether the server would take an alert.
                        beat = self._alerts.heartbeat() | _spelt(endsAt=now + MISSED_BEATS * RESEND_SECONDS)
                        await self._post([beat] * self._watch.heartbeat)
                    await self._send([one for one in self._own if _is_news(one) or (everything and _is_live(one, now))])
                except AwayError as error:
                    self._trouble(str(error))
                    await asyncio.sleep(pause)
                    # It keeps alerts only in memory, so after a restart it needs them all.
                    pause, resend_at = min(2 * pause, SLOWEST_RETRY), 0.0
                    continue
                self._trouble(None)
                pause, resend_at = FIRST_RETRY, time.monotonic() + RESEND_SECONDS if everything else resend_at
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(resend_at - time.monotonic()):
                        await self._news.wait()
        finally:
            await self._server.close()

    async def _send(self, alerts: Sequence[Record]) -> None:
        """An alert's hold counts from when this server first takes it."""
        for start in range(0, len(alerts), BATCH):
            batch, now = [(alert, dict(alert)) for alert in alerts[start : start + BATCH]], time.time()
            for _, sent in batch:
                sent["fired"] = sent["fired"] or now
                sent["ends"] = sent.get("ends") or max(now, sent["fired"] + self._watch.hold) if sent["over"] else None
            try:
                await self._post([self._alerts.link() | _body(sent) for _, sent in batch])
            except RefusedError as error:
                # It takes the valid alerts of a batch, and would refuse the others for ever.
                if error.status != 400:
                    raise
                self._trouble(str(error))
            for alert, sent in batch:
                alert["fired"], alert["sent"] = sent["fired"], sent["version"]
                alert["ends"] = None if _is_news(alert) else sent["ends"]

    async def _post(self, alerts: Sequence[Record]) -> None:
        await self._server.post(
            "/api/v2/alerts", content=json.dumps(alerts), headers={"Content-Type": "application/json"}
        )


def _is_news(alert: Record) -> bool:
    return bool(alert["sent"] < alert["version"])


def _is_live(alert: Record, now: float) -> bool:
    return _is_news(alert) or not alert["over"] or now < (alert.get("ends") or 0)


def _body(alert: Record) -> Record:
    times = _spelt(startsAt=alert["fired"], endsAt=alert["ends"])
    return {"labels": alert["labels"], "annotations": alert["annotations"], **times}


def _spelt(**times: float | None) -> Record:
    return {key: datetime.fromtimestamp(moment, UTC).isoformat() for key, moment in times.items() if moment}
