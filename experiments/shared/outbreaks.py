"""Simulated outbreaks of awkward kinds. They share no code with the model that is fitted to them.

Each is a branching process in days, with a lognormal generation time, negative binomial offspring and a share of the
cases reported. R follows the kind's own course, times a slow wave. The last period is kept back.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import recjax as rj

_LAGS = 60
Random = np.random.Generator


class Outbreak(NamedTuple):
    """The counts and their generation time, and the truth.

    Attributes:
        r: The reproduction number in each period and group. Cases from outside that are not known as such count in it,
            over the infectious cases plus one in a generation.
        pressure: The reported cases that earlier ones would cause there if R were 1.
        following, expected: The next period's count, and its mean given the past.
        share: Of each period's cases, that which has been reported so far.
    """

    counts: rj.Counts
    generation_time: tuple[float, float]
    r: np.ndarray
    pressure: np.ndarray
    following: np.ndarray
    expected: np.ndarray
    share: np.ndarray | float = 1.0


def steady(random: Random) -> Outbreak:
    """R stays about 1."""
    return _branching(random, np.ones(random.integers(40, 65)), before=np.exp(random.uniform(*np.log([10, 300]))))


def growing(random: Random) -> Outbreak:
    """Slow growth, with R between 1.05 and 1.2."""
    return _branching(random, np.full(random.integers(40, 65), random.uniform(1.05, 1.2)), before=random.uniform(5, 50))


def rebounding(random: Random) -> Outbreak:
    """A fall, and then growth again for the last one to three weeks."""
    days = np.arange(random.integers(45, 65))
    r = np.where(days < len(days) - random.integers(7, 22), random.uniform(0.7, 0.9), random.uniform(1.2, 1.6))
    return _branching(random, r, before=random.uniform(100, 500))


def dying(random: Random) -> Outbreak:
    """Steady cases, until control cuts R to about a half."""
    days = np.arange(random.integers(30, 61))
    r = np.where(days < random.integers(10, 25), 1.0, random.uniform(0.4, 0.75))
    return _branching(random, r, before=random.uniform(20, 100))


def emerging(random: Random) -> Outbreak:
    """Weeks without a case, and then a few that start an outbreak."""
    while True:
        days, first = np.arange(60), random.integers(15, 35)
        found = _branching(random, np.full(60, random.uniform(1.4, 2.4)), arrivals=4.0 * (days == first))
        if found.counts.values[-7:].sum() >= 20:
            return found


def ended(random: Random) -> Outbreak:
    """An outbreak that control ended some weeks ago."""
    while True:
        days = np.arange(random.integers(80, 121))
        r = np.where(days < random.integers(15, 30), random.uniform(1.4, 2.0), random.uniform(0.15, 0.4))
        found = _branching(random, r, before=2.0)
        if found.counts.total >= 30 and not found.counts.values[-14:].any():
            return found


def backlog(random: Random) -> Outbreak:
    """Weekly counts of an endemic disease, one of which also holds 3 to 100 weeks' worth of old cases."""
    found = _endemic(random, np.array([random.uniform(3, 30)]), weeks=random.integers(30, 61))
    values = found.counts.values.copy()
    values[random.integers(3, len(values) - 1)] += np.round(values.mean() * np.exp(random.uniform(*np.log([3, 100]))))
    return found._replace(counts=rj.Counts.from_bins(found.counts.edges, values, time_unit="day"))


def imports(random: Random) -> Outbreak:
    """A wave of cases from elsewhere, which are known as such, and local R below 1."""
    days = np.arange(60)
    wave = random.uniform(3, 20) * np.exp(-(((days - random.uniform(20, 70)) / 25) ** 2))
    return _branching(random, np.full(60, random.uniform(0.3, 0.8)), arrivals=wave, known=True)


def sparse(random: Random) -> Outbreak:
    """Weekly counts of about one, in small clusters."""
    while True:
        found = _branching(random, np.full(7 * 61, random.uniform(0.3, 0.8)), arrivals=random.uniform(0.03, 0.15), by=7)
        if found.counts.total >= 10:
            return found


def lopsided(random: Random) -> Outbreak:
    """One huge group among seven tiny ones."""
    return _endemic(random, np.append(random.uniform(300, 3000), random.uniform(0.1, 1, 7)), weeks=52)


def many(random: Random) -> Outbreak:
    """500 groups with one R."""
    return _endemic(random, random.lognormal(1, 1, 500), weeks=52)


def late(random: Random) -> Outbreak:
    """A rising or falling outbreak by date of onset, whose cases are reported 3 to 8 days later on average."""
    found = _branching(random, np.full(60, random.uniform(0.85, 1.4)), before=random.uniform(10, 50))
    delay = np.diff(stats.gamma(2, scale=random.uniform(1.5, 4)).cdf([*range(30), np.inf]))
    reports = random.multinomial(found.counts.values.astype(int), delay).cumsum(axis=1)
    periods, delays = np.indices(reports.shape)
    reports = np.where(periods + delays < len(reports), reports, np.nan)
    counts = rj.Counts.from_bins(found.counts.edges, np.nanmax(reports, axis=1), time_unit="day", reports=reports)
    return found._replace(
        counts=counts, share=delay.cumsum()[np.minimum(np.arange(len(reports)), len(delay) - 1)][::-1]
    )


KINDS: dict[str, Callable[[Random], Outbreak]] = {
    kind.__name__: kind
    for kind in (dying, emerging, ended, backlog, imports, sparse, lopsided, many, late, steady, growing, rebounding)
}


def _endemic(random: Random, daily: np.ndarray, weeks: int | np.integer) -> Outbreak:
    """Weekly counts about these daily levels. Up to a fifth of the cases come from outside, unknown to the fit."""
    share = random.uniform(0.02, 0.2)
    return _branching(random, np.full(7 * (weeks + 1), 1 - share), before=daily, arrivals=share * daily, by=7)


def _branching(
    random: Random, r: np.ndarray, before: Any = 0.0, arrivals: Any = 0.0, by: int = 1, known: bool = False
) -> Outbreak:
    """`r` is for each day. `before` and `arrivals` are daily cases: up to the start, and from outside."""
    mean, variation = random.uniform(4, 8), random.uniform(0.3, 0.6)
    width, days, groups = np.sqrt(np.log1p(variation**2)), len(r), np.size(before)
    weights = np.diff(stats.lognorm(width, scale=mean * np.exp(-(width**2) / 2)).cdf([0, *np.arange(_LAGS) + 1.5]))
    dispersion, seen = np.exp(random.uniform(*np.log([0.5, 10]))), random.uniform(0.5, 1)
    r = r * np.exp(random.uniform(0, 0.2) * np.sin(np.arange(days) / random.uniform(2, 6) / mean + 7 * random.random()))
    arrivals = np.broadcast_to(np.reshape(arrivals, (-1, groups)), (days, groups))
    infectious, rows = np.zeros((_LAGS + days, groups)), []
    infectious[:_LAGS] = before
    for day in range(days):
        pressure = weights[::-1] @ infectious[day : _LAGS + day]
        local, outside = random.poisson(r[day] * pressure), random.poisson(arrivals[day])
        infectious[_LAGS + day] = random.gamma(dispersion * (local + outside), 1 / dispersion)
        reported = random.binomial(local + outside * (not known), seen), random.binomial(outside, seen)
        unknown = seen * arrivals[day] * (not known)
        rows.append([*reported, seen * pressure, seen * r[day] * pressure + unknown, unknown])
    table = np.reshape(rows, (-1, by, 5, groups)).sum(axis=1)[..., slice(None) if groups > 1 else 0]
    cases, outside, pressure, expected, unknown = np.moveaxis(table, 1, 0)
    counts = rj.Counts.from_bins(
        by * np.arange(len(cases)), cases[:-1], time_unit="day", imported=outside[:-1] if known else None
    )
    each = np.multiply.outer(r.reshape(-1, by).mean(axis=1), np.ones(cases.shape[1:]))
    each += unknown / (pressure + by / mean)
    return Outbreak(counts, (mean, mean * variation), each[:-1], pressure[:-1], cases[-1], expected[-1])
