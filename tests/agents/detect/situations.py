"""Invented tables in which it is plain what happened. Each draws its sizes and times from a seed."""

from dataclasses import dataclass, field

import numpy as np

from tests.monitoring import dated

HOSTS = 6


@dataclass
class Situation:
    random: np.random.Generator
    minutes: int
    days: float
    events: list = field(default_factory=list)
    """Of (row, first slot, last slot). Each is one episode, and nothing else is."""
    grace: float = 0
    """The days in which a watch cannot yet know what is usual."""

    def __post_init__(self):
        self.hours = np.arange(self.slot(24 * self.days)) * self.minutes / 60
        swing = self.random.uniform(6, 14, (HOSTS, 1)) * np.sin(2 * np.pi * (self.hours - 8) / 24)
        self.Y = self.random.uniform(40, 60, (HOSTS, 1)) + swing + self.noise()

    def slot(self, hour):
        return round(hour * 60 / self.minutes)

    def noise(self):
        return self.random.standard_normal((HOSTS, len(self.hours)))

    def spike(self, row, hour, size=15):
        self.Y[row, slot := self.slot(hour)] += size
        return self.expect(row, slot, slot)

    def expect(self, row, first, last):
        self.events.append((row, first, last))
        return self

    def office(self, hours, ramp):
        """Busy from 8 to 18."""
        busy = np.clip(np.minimum(hours % 24 - 8, 18 - hours % 24) / ramp, 0, 1)
        return 20 + self.random.uniform(40, 60, (HOSTS, 1)) * busy

    def job(self, row, hours, lasting):
        for hour in hours:
            self.Y[row, self.slot(hour) : self.slot(hour + lasting)] += self.random.normal(35, 2)

    @property
    def frame(self):
        return dated(self.Y, every=f"{self.minutes}min")


def hourly_job(random):
    case = Situation(random, 5, random.choice([1, 2, 4]), grace=0.5)
    case.job(0, np.arange(random.uniform(0, 0.8), 24 * case.days, 1), 1 / 6)
    return case.spike(1, 20)


def wandering_job(random):
    case = Situation(random, random.choice([10, 15]), 10, grace=4)
    case.job(0, 2 + 24 * np.arange(10) + random.uniform(-0.6, 0.6, 10), 0.5)
    return case.spike(0, 24 * 7 + 14)


def skipped_job(random):
    case, night = Situation(random, random.choice([10, 15]), 10, grace=4), random.integers(6, 9)
    case.job(0, 2 + 24 * np.delete(np.arange(10), night), 1)
    return case.expect(0, case.slot(2 + 24 * night), case.slot(3 + 24 * night))


def weekends(random):
    case = Situation(random, 30, 22, grace=14)
    case.Y = np.where(case.hours // 24 % 7 < 5, case.office(case.hours, 1), 20) + case.noise()
    return case.spike(1, 24 * 16 + 13).spike(2, 24 * 19 + 12)


def clock_change(random):
    case = Situation(random, 15, 10, grace=3)
    case.Y = case.office(case.hours + random.choice([-1, 1]) * (case.hours > 24 * 6), 0.5) + case.noise()
    return case.spike(3, 24 * 8 + 13)


def morning_ramp(random):
    case = Situation(random, random.choice([5, 15]), random.choice([2, 3, 5]), grace=1)
    case.Y = case.office(case.hours, random.choice([0.25, 1, 2])) + case.noise()
    return case.spike(3, 24 * (case.days - 1) + 13, 20)


def sawtooth(random):
    case, young = Situation(random, random.choice([5, 10]), random.choice([2, 4]), grace=1), random.choice([10, 150])
    case.Y = 400 + 900 * ((case.hours / random.uniform(1, 5, (HOSTS, 1)) + random.random((HOSTS, 1))) % 1)
    case.Y += random.uniform(0, young, case.Y.shape)
    case.Y[2, (first := case.slot(40)) : first + 4] = 3500
    return case.expect(2, first, first + 3)


def coarse_readings(random):
    case = Situation(random, 5, random.choice([1, 4]))
    case.Y = np.round(20 + random.uniform(0.5, 3, (HOSTS, 1)) * np.sin(case.hours / 24 * 2 * np.pi) + case.noise() / 10)
    return case.spike(4, 19, 10)


def rare_counts(random):
    case = Situation(random, 5, random.choice([1, 4]))
    case.Y = 1.0 * random.poisson(np.geomspace(0.01, 4, HOSTS)[:, None], case.Y.shape)
    return case.spike(2, 19, 20)


def solar_panels(random):
    case = Situation(random, 15, 5, grace=2)
    case.Y = np.maximum(np.sin((case.hours - 6) / 12 * np.pi), 0).round(6) * (100 + 2 * case.noise())
    return case.spike(3, 24 * 3 + 12, 40)


def wandering_level(random):
    case = Situation(random, 15, 8)
    case.Y = 500 + case.noise().cumsum(axis=1) + case.noise()
    return case.spike(3, 100, 30)


def filling_disks(random):
    case = Situation(random, 30, random.choice([4, 20]))
    case.Y = 1000 + random.uniform(1, 10, (HOSTS, 1)) * case.hours + 5 * case.noise()
    return case.spike(3, 60, 80)


def slow_leak(random):
    case = Situation(random, 15, random.choice([5, 9]))
    case.Y = 2000 + 10 * case.noise()
    case.Y[5] += 25 * np.maximum(case.hours - 24 * (case.days - 2), 0)
    return case.expect(5, case.slot(24 * (case.days - 2)), len(case.hours))


def noisy_spell(random):
    case = Situation(random, 5, random.choice([2, 4]))
    spell = slice(case.slot(26), case.slot(36))
    case.Y[3, spell] += 6 * case.noise()[3, spell]
    return case.expect(3, spell.start, spell.stop)


def status(random):
    case, length = Situation(random, 5, random.choice([1, 4])), random.choice([1, 4, 40, 100])
    case.Y[:] = 1
    case.Y[1, 150 : 150 + length] = 0
    return case.expect(1, 150, 149 + length)


def silent_host(random):
    case = Situation(random, 5, 2)
    case.Y[4, 300 : (back := random.choice([400, 576]))] = np.nan
    return case.expect(4, 300, back - 1)


def dead_for_days(random):
    case, first, second = Situation(random, 15, 12), 700, 750
    case.Y[4, first:], case.Y[2, second:] = np.nan, case.Y[2, second]
    return case.expect(4, first, len(case.hours)).expect(2, second, len(case.hours))


def silent_status(random):
    case = Situation(random, 15, 5)
    case.Y[1] = 1
    case.Y[1, 350:390] = np.nan
    return case.expect(1, 350, 389)


def copies(random):
    case = Situation(random, 5, 2).spike(0, 30)
    case.Y = np.repeat(case.Y[:4], 4, axis=0)
    return case


def seldom_polled(random):
    case = Situation(random, 1, 1)
    case.Y[3:, np.arange(len(case.hours)) % random.choice([5, 15]) > 0] = np.nan
    return case.spike(1, 8).spike(4, 20)


def lasting_shift(random):
    case, first = Situation(random, 5, random.choice([2, 6])), random.integers(300, 400)
    case.Y[2, first : (stop := first + random.integers(30, 150))] += random.choice([-15, 15, 100])
    return case.expect(2, first, stop - 1)


def whole_fleet(random):
    case, first = Situation(random, 5, random.choice([2, 4])), random.integers(400, 450)
    case.Y[:, first : first + 6] /= 2
    return case.expect(0, first, first + 5)


SITUATIONS = (
    *(hourly_job, wandering_job, skipped_job, weekends, clock_change, morning_ramp, sawtooth, coarse_readings),
    *(rare_counts, solar_panels, wandering_level, filling_disks, slow_leak, noisy_spell, status, silent_host),
    *(dead_for_days, silent_status, copies, seldom_polled, lasting_shift, whole_fleet),
)


def faults(case, episodes, watching):
    """`episodes` holds each one's incidents, as (row, start, end)."""

    def touches(incidents, event):
        return any(row == event[0] and start <= event[2] and event[1] <= end for row, start, end in incidents)

    grace = case.slot(24 * case.grace) * watching
    episodes = [kept for each in episodes if (kept := [one for one in each if one[1] >= grace])]
    parts = [sum(touches(each, event) for each in episodes) for event in case.events]
    false = [each for each in episodes if not any(touches(each, event) for event in case.events)]
    return [f"{event} is {count} episodes" for event, count in zip(case.events, parts, strict=True) if count != 1] + [
        f"{each[:3]} is false" for each in false
    ]
