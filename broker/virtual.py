"""The simulated network: the agents' own tasks on a clock that jumps from event to event.

The clock counts whole nanoseconds, so equal steps tie exactly. At each instant, messages are delivered in the order
in which they were sent, and then the tasks that are due run in agent order. Nothing else decides an order.
"""

import asyncio
import math
from collections.abc import Callable, Sequence
from heapq import heapify, heappop, heappush

from broker import wire
from broker.faults import FaultPlan, Injector
from broker.inbox import Inbox, Parcel
from broker.port import Body, Incoming, Outgoing, Port, T
from broker.traffic import Traffic

FORMAT = 1
_SECOND = 10**9
_NEVER = 2**200

_Flight = tuple[int, int, int, Parcel, Sequence[int], bool]
"""Arrival, order of sending, departure, parcel, receivers, and whether it is a duplicate."""


def _ticks(seconds: float) -> int:
    return 0 if seconds <= 0 else round(seconds * _SECOND) if seconds < 1e50 else _NEVER


class _Seat:
    """An agent's place in the network, which outlives its crashes."""

    def __init__(self, agent: int, neighbours: Sequence[int], faults: Injector, step_seconds: float) -> None:
        self.agent = agent
        self.neighbours = frozenset(neighbours)
        self.step = _ticks(step_seconds * faults.pace(agent).slow)
        self.sleeps = faults.pace(agent).sleep > 0
        self.naps = faults.naps(agent)
        self.inbox = Inbox(len(neighbours))
        self.sequence = 0
        self.busy_until = 0
        self.crashed = False
        self.port: _VirtualPort | None = None
        self.parked: asyncio.Future[None] | None = None
        self.deadline = math.inf
        self.alarm = _NEVER


class VirtualNetwork:
    def __init__(self, neighbours: Sequence[Sequence[int]], plan: FaultPlan, step_seconds: float, run: int) -> None:
        self.now = 0.0
        """The clock in seconds, raised by under a nanosecond where rounding would leave it short of a deadline."""
        self.traffic = Traffic()
        self._run = run
        self._faults = Injector(plan)
        self._seats = [_Seat(agent, near, self._faults, step_seconds) for agent, near in enumerate(neighbours)]
        self._clock = 0
        self._order = 0
        self._flights: list[_Flight] = []
        self._alarms: list[tuple[int, int]] = []  # an entry counts only while it equals its seat's alarm
        self._running: set[int] = set()
        self._all_parked: asyncio.Future[None] | None = None

    def open(self, agent: int) -> Port:
        """Give an agent a port. `advance` then waits for a task to call `receive` on it, or for `close`."""
        seat = self._seats[agent]
        if seat.port is not None:
            raise ValueError(f"agent {agent} already has an open port")
        seat.crashed = False
        seat.port = _VirtualPort(self, seat)
        self._running.add(agent)
        return seat.port

    def close(self, agent: int) -> None:
        """Crash an agent: its inbox, what has not yet left it, and all that arrives before `open` are lost."""
        seat = self._seats[agent]
        if seat.crashed:
            return
        seat.crashed, seat.port, seat.parked, seat.alarm, seat.busy_until = True, None, None, _NEVER, 0
        seat.inbox.clear()
        kept = []
        for flight in self._flights:
            _, _, departure, parcel, receivers, duplicate = flight
            if parcel.sender != agent or departure <= self._clock:
                kept.append(flight)
            elif not duplicate:
                self.traffic.lost += len(receivers)
        heapify(kept)
        self._flights = kept
        self._stopped_running(agent)

    async def advance(self, limit: float) -> None:
        """Play the next instant at which something is due, or move the clock to `limit` if that comes first."""
        if self._running:
            await self._until_parked()
        alarms, seats = self._alarms, self._seats
        while alarms and seats[alarms[0][1]].alarm != alarms[0][0]:
            heappop(alarms)
        instant = min(alarms[0][0] if alarms else _NEVER, self._flights[0][0] if self._flights else _NEVER)
        last = _ticks(limit)
        if instant == _NEVER or instant > last:
            self._clock, self.now = max(self._clock, last), max(self.now, limit)
            return
        self._clock, self.now = instant, max(self.now, instant / _SECOND)
        self._deliver(instant)
        self._wake(instant)
        if self._running:
            # The tasks just woken are ahead in the loop's queue, so one turn of it is nearly always enough.
            await asyncio.sleep(0)
        if self._running:
            await self._until_parked()

    def skip_to(self, time: float) -> None:
        """Start the clock here, before any task has run."""
        self._clock, self.now = _ticks(time), time

    def state(self) -> Body:
        """All that a new network needs to continue bit for bit. Call it between advances."""
        numbers: dict[Parcel, int] = {}

        def number(parcel: Parcel) -> int:
            return numbers.setdefault(parcel, len(numbers))

        return {
            "format": FORMAT,
            "now": self.now,
            "clock": self._clock,
            "order": self._order,
            "traffic": self.traffic.state(),
            "faults": self._faults.state(),
            "seats": [
                [seat.sequence, seat.busy_until, seat.crashed, [number(parcel) for parcel in seat.inbox.parcels]]
                for seat in self._seats
            ],
            "flights": [
                [arrival, order, departure, number(parcel), list(receivers), duplicate]
                for arrival, order, departure, parcel, receivers, duplicate in sorted(self._flights)
            ],
            "parcels": [[parcel.sender, parcel.payload] for parcel in numbers],
        }

    def restore(self, body: Body) -> None:
        """Continue from `state`, before any task has run. Ports may be opened before or after."""
        if body.get("format") != FORMAT or len(body["seats"]) != len(self._seats):
            raise wire.WireError("the saved network has another format or another number of agents")
        self.now, self._clock, self._order = body["now"], body["clock"], body["order"]
        self.traffic = Traffic.from_state(body["traffic"])
        self._faults.restore(body["faults"])
        parcels = [Parcel(sender, payload, len(payload)) for sender, payload in body["parcels"]]
        for seat, (sequence, busy_until, crashed, waiting) in zip(self._seats, body["seats"], strict=True):
            seat.sequence, seat.busy_until, seat.crashed = sequence, busy_until, crashed and seat.port is None
            seat.inbox.clear()
            for number in waiting:
                seat.inbox.put(parcels[number], self.traffic)
        self._flights = [
            (arrival, order, departure, parcels[number], receivers, duplicate)
            for arrival, order, departure, number, receivers, duplicate in body["flights"]
        ]

    def _deliver(self, instant: int) -> None:
        flights, seats, traffic = self._flights, self._seats, self.traffic
        while flights and flights[0][0] == instant:
            _, _, _, parcel, receivers, duplicate = heappop(flights)
            for receiver in receivers:
                seat = seats[receiver]
                if seat.crashed:
                    traffic.lost += not duplicate
                    continue
                if not duplicate:
                    traffic.bytes_delivered += parcel.size
                if not seat.inbox.parcels and seat.parked is not None:
                    self._set_alarm(seat, instant)
                seat.inbox.put(parcel, traffic)

    def _wake(self, instant: int) -> None:
        alarms = self._alarms
        while alarms and alarms[0][0] <= instant:
            alarm, agent = heappop(alarms)
            seat = self._seats[agent]
            if seat.alarm != alarm:
                continue
            parked, seat.parked, seat.alarm = seat.parked, None, _NEVER
            if parked is not None and not parked.cancelled():
                if seat.deadline > self.now and _ticks(seat.deadline) <= instant:
                    self.now = seat.deadline
                self._running.add(agent)
                parked.set_result(None)

    def _set_alarm(self, seat: _Seat, wanted: int) -> None:
        alarm = seat.busy_until if seat.busy_until > self._clock else self._clock
        if wanted > alarm:
            alarm = wanted
        if seat.naps and alarm < _NEVER:
            alarm = max(alarm, _ticks(self._faults.awake_at(seat.agent, alarm / _SECOND)))
        if alarm < seat.alarm:
            seat.alarm = alarm
            heappush(self._alarms, (alarm, seat.agent))
            if len(self._alarms) > 8 * len(self._seats):  # far deadlines that messages overtook pile up
                self._alarms[:] = sorted((each.alarm, each.agent) for each in self._seats if each.alarm < _NEVER)

    def _park(self, seat: _Seat, deadline: float, parked: asyncio.Future[None]) -> None:
        seat.parked, seat.deadline, seat.alarm = parked, deadline, _NEVER
        self._set_alarm(seat, 0 if seat.inbox.parcels else _ticks(deadline))
        self._stopped_running(seat.agent)

    def _stopped_running(self, agent: int) -> None:
        self._running.discard(agent)
        if self._all_parked is not None and not self._running and not self._all_parked.done():
            self._all_parked.set_result(None)

    async def _until_parked(self) -> None:
        while self._running:
            self._all_parked = asyncio.get_running_loop().create_future()
            await self._all_parked
        self._all_parked = None

    def _send(self, seat: _Seat, outbox: Sequence[Outgoing], worked: bool) -> None:
        ready = (seat.busy_until if seat.busy_until > self._clock else self._clock) + (seat.step if worked else 0)
        free_at: dict[int, int] = {}
        for receivers, body in outbox:
            if not seat.neighbours.issuperset(receivers):
                raise ValueError(f"agent {seat.agent} has no link to {sorted(set(receivers) - seat.neighbours)}")
            if not receivers:
                continue
            payload = wire.encode(self._run, seat.agent, seat.sequence, body)
            seat.sequence += 1
            parcel = Parcel(seat.agent, payload, len(payload))
            self.traffic.count_sent(seat.agent, receivers, parcel.size)
            if self._faults.affects_links:
                self._launch_with_faults(parcel, receivers, ready, free_at)
            else:
                self._order += 1
                heappush(self._flights, (ready, self._order, ready, parcel, receivers, False))
        seat.busy_until = max(free_at.values()) if free_at else ready
        if worked and seat.sleeps:
            seat.busy_until += _ticks(self._faults.sleep_after_step(seat.agent))

    def _launch_with_faults(
        self, parcel: Parcel, receivers: Sequence[int], ready: int, free_at: dict[int, int]
    ) -> None:
        faults = self._faults
        for receiver in receivers:
            link, departure = (parcel.sender, receiver), ready
            if faults.limits_bandwidth:
                departure = free_at[receiver] = free_at.get(receiver, ready) + _ticks(faults.airtime(link, parcel.size))
            latencies = faults.latencies(link, departure / _SECOND)
            self.traffic.lost += not latencies
            self.traffic.duplicated += len(latencies) > 1
            for copy, latency in enumerate(latencies):
                self._order += 1
                arrival = departure + round(latency * _SECOND)
                heappush(self._flights, (arrival, self._order, departure, parcel, (receiver,), copy > 0))


class _VirtualPort:
    """Once closed it is inert: it sends nothing, and `receive` waits to be cancelled."""

    def __init__(self, network: VirtualNetwork, seat: _Seat) -> None:
        self._network = network
        self._seat = seat

    def now(self) -> float:
        return self._network.now

    async def receive(self, deadline: float) -> list[Incoming]:
        parked: asyncio.Future[None] = asyncio.Future()
        if self._seat.port is self:
            self._network._park(self._seat, deadline, parked)
        await parked
        return self._seat.inbox.take()

    def wake(self) -> None:
        if self._seat.port is self and self._seat.parked is not None:
            self._network._set_alarm(self._seat, 0)

    async def compute(self, step: Callable[[], T]) -> T:
        return step()

    def send(self, outbox: Sequence[Outgoing], worked: bool) -> None:
        if self._seat.port is self:
            self._network._send(self._seat, outbox, worked)
