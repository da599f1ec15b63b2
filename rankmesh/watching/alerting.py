"""Incidents as alerts, through Alertmanager's v2 API.

Alertmanager knows an alert by its labels, so those hold only what never changes. A firing alert has no `endsAt`, and is
sent again and again, or it would end after Alertmanager's `resolve_timeout`. One that has closed is sent with its end.
"""

import asyncio
import contextlib
import json
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

from rankmesh.watching.folder import State
from rankmesh.watching.outlet import Outlet
from rankmesh.watching.wording import incident_words
from readers.live.web import FIRST_RETRY, SLOWEST_RETRY, AwayError, RefusedError
from scenarios.runtime.watch.login import server_at
from scenarios.schema import Scenario
from scenarios.store.folder import Record

RESEND_SECONDS, BATCH = 30.0, 200
ALERT_NAME = "RankmeshIncident"


class Alerter(Outlet):
    def __init__(self, scenario: Scenario, state: State, name: str, trouble: Callable[[str | None], None]) -> None:
        super().__init__(state, name, trouble)
        assert scenario.watch.alertmanager is not None
        self._server = server_at("Alertmanager", scenario.watch.alertmanager, scenario.watch.ca_file)
        self._hold = scenario.watch.hold

    def take(self, events: Sequence[Record]) -> None:
        alerts = {alert["id"]: alert for alert in self._state.alerts}
        for event in (event for event in events if "id" in event):
            if (alert := alerts.get(event["id"])) is None:
                labels = {
                    "alertname": ALERT_NAME,
                    "watch": self._name,
                    "incident": str(event["id"]),
                    "flow": event["flow"],
                }
                alert = alerts[event["id"]] = {
                    "id": event["id"],
                    "labels": labels,
                    "fired": None,
                    "version": 0,
                    "sent": 0,
                }
                self._state.alerts.append(alert)
            notes = {key: str(event[key]) for key in ("kind", "start", "peak", "end", "row")}
            notes |= {"size": f"{event['size']:.6g}", "score": f"{event['score']:.3g}", "state": event["event"]}
            alert["annotations"] = {
                "summary": incident_words(event),
                "alternatives": " | ".join(event["alternatives"]),
                **notes,
            }
            alert["over"], alert["version"] = event["event"] in ("closed", "settled"), alert["version"] + 1
        self._bound(self._state.alerts)

    @property
    def waiting(self) -> int:
        return sum(alert["sent"] < alert["version"] for alert in self._state.alerts)

    async def deliver(self) -> None:
        pause, resend_at = FIRST_RETRY, 0.0
        try:
            while True:
                self._news.clear()
                everything = time.monotonic() >= resend_at
                try:
                    await self._send([one for one in self._state.alerts if everything or one["sent"] < one["version"]])
                except AwayError as error:
                    self._trouble(str(error))
                    await asyncio.sleep(pause)
                    # It keeps alerts only in memory, so after a restart it needs them all.
                    pause, resend_at = min(2 * pause, SLOWEST_RETRY), 0.0
                    continue
                self._trouble(None)
                pause, resend_at = FIRST_RETRY, time.monotonic() + RESEND_SECONDS if everything else resend_at
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._news.wait(), resend_at - time.monotonic())
        finally:
            await self._server.close()

    async def _send(self, alerts: Sequence[Record]) -> None:
        """With none, it only shows whether the server would take them."""
        for start in range(0, max(len(alerts), 1), BATCH):
            batch, now = [(alert, alert["version"]) for alert in alerts[start : start + BATCH]], time.time()
            body = json.dumps([self._body(alert, now) for alert, _ in batch])
            try:
                await self._server.post("/api/v2/alerts", content=body, headers={"Content-Type": "application/json"})
            except RefusedError as error:
                # It takes the valid alerts of a batch, and would refuse the others for ever.
                if error.status != 400 or not batch:
                    raise
                self._trouble(str(error))
            for alert, version in batch:
                alert["fired"], alert["sent"] = alert["fired"] or now, version
            self._state.alerts[:] = [
                one for one in self._state.alerts if not one["over"] or one["sent"] < one["version"]
            ]

    def _body(self, alert: Record, now: float) -> Record:
        fired = alert["fired"] or now
        times = {"startsAt": fired} | ({"endsAt": max(now, fired + self._hold)} if alert["over"] else {})
        spelt = {key: datetime.fromtimestamp(moment, UTC).isoformat() for key, moment in times.items()}
        return {"labels": alert["labels"], "annotations": alert["annotations"], **spelt}
