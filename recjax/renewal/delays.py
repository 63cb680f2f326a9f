"""Late reports: the share of each period's count that is in, from a reporting triangle or a known delay.

A count so far is Binomial(final, F - w) + Poisson(w × final), where w is the share that will be withdrawn. The log of
F is uncertain, by an error of the cell's own and one that all periods and groups share. `development` learns how
counts grow, and `backlogs` whether the latest reports fell behind. All runs in NumPy on the host, and in JAX under a
trace.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array, randomness
from recjax.core.compiling import array_module, in_turn, remembered
from recjax.data import Counts
from recjax.data.streams import each_alone, together
from recjax.model import Model
from recjax.model.variation import gamma_delay, term
from recjax.renewal import backlogs, development
from recjax.renewal.development import TINY, VARIANCE, later, log_growth

LEAST_SHARE = 1e-3  # below which a period counts as unreported
_COMPLETE = np.array([1.0, 0.0, 0.0, 0.0])[:, None]


class Delay(NamedTuple):
    """What a triangle shows.

    Attributes:
        completeness: Shape (periods, 4, groups); see `with_completeness`.
        rates: Shape (2, cycle, delays, groups): of additions and withdrawals, by a period's place in the cycle.
        noise: Shape (2, delays): the squared relative noise of those rates from report to report.
        shared: The part of the noise that all periods and groups share.
        backlog: By group, the probability that the latest report held cases back.
    """

    completeness: Array
    rates: Array
    noise: Array
    shared: Array
    backlog: Array


class Findings(NamedTuple):
    """What a triangle leaves open.

    Attributes:
        reports: How many there have been.
        too_short: Whether they are too few, or span too little time, to show how late cases may come.
        backlog: By group, the probability that the latest report held cases back.
    """

    reports: int
    too_short: bool
    backlog: np.ndarray


def with_completeness(model: Model, counts: Counts) -> Counts:
    """If reports are late: with `completeness` in their place, and without counts of which next to none is in.

    Its second axis has the share F, the variance of log F that is the cell's own, the loading of log F on a variable
    of variance 1 that the whole stream shares, and w. A complete period has (1, 0, 0, 0).
    """
    delay = term(model.reporting, "reporting_delay", None)
    xp = array_module((model.reporting, counts))
    if counts.further and counts.edges.ndim == 1:
        each = [with_completeness(for_stream(model, index), one) for index, one in enumerate(each_alone(counts))]
        for index, stream in enumerate(counts.further, 1):
            if stream.proportion:  # whose 0 is one that was rounded down or never measured
                each[index] = each[index]._replace(values=xp.where(each[index].values == 0, np.nan, each[index].values))
        return together(counts, each)
    if not counts.further and (counts.completeness is not None or (delay is None and counts.reports is None)):
        return counts
    if counts.edges.ndim > 1:
        each = [with_completeness(model, series) for series in counts.unstack()]
        return jax.tree.map(lambda *leaves: xp.stack(leaves), *each)
    periods, *groups = counts.values.shape
    if delay is None:
        found = learned(model, counts).completeness
    else:
        found = xp.asarray(known_shares(model, counts))[:, :1, None] * _COMPLETE * np.ones(groups)
    reported = found[:, :1] > LEAST_SHARE
    values = xp.where(reported.reshape(counts.values.shape), counts.values, np.nan)
    completeness = (found * reported).reshape(periods, 4, *groups)
    return counts._replace(values=values, reports=None, known_at=None, completeness=completeness)


def for_stream(model: Model, index: int) -> Model:
    """A known `reporting_delay` is that of the first stream alone."""
    if not index or model.reporting is None:
        return model
    return model._replace(reporting=model.reporting._replace(reporting_delay=None))


def known_shares(model: Model, counts: Counts) -> Array:
    """Under the known delay, the share of each period's cases that is in: now, and then at each of its `reports`."""
    edges = jnp.asarray(counts.edges)
    latest = counts.end if counts.known_at is None else counts.known_at
    times = jnp.full((len(edges) - 1, 1), latest)
    if counts.reports is not None:
        period = jnp.median(jnp.diff(edges))
        first = edges[:-1, None] + period - (edges[:-1, None] - latest) % period
        times = jnp.hstack([times, first + period * np.arange(counts.reports.shape[1])])
    waited = times[..., None] - (edges[:-1, None] + jnp.diff(edges)[:, None] * (np.arange(16) + 0.5) / 16)[:, None]
    law = gamma_delay(term(model.reporting, "reporting_delay"), "reporting_delay")
    return jnp.where(waited > 0, law.cdf(jnp.maximum(waited, 1e-30)), 0.0).mean(axis=-1)


def findings(model: Model, counts: Counts) -> Findings | None:
    """Of the first stream, on the host; or None if no delay is learned from one triangle.

    The reports are too short if there are under four, or if over a tenth of the cases come later than half the time
    since the first. That decides a warning, and no estimate.
    """
    if counts.reports is None or counts.edges.ndim > 1 or term(model.reporting, "reporting_delay", None) is not None:
        return None
    delay = learned(model, counts)
    steps = np.unique(np.sum(np.nonzero(~np.isnan(counts.reports))[:2], axis=0))
    remaining = later(np, log_growth(np, delay.rates[0] - delay.rates[1])).mean(axis=(0, 2))
    too_short = len(steps) < 4 or remaining[min(np.ptp(steps) // 2, len(remaining) - 1)] > 0.1
    return Findings(len(steps), bool(too_short), delay.backlog.copy())


def simulated_reports(key: Array, model: Model, like: Counts, final: Array) -> tuple[Array, Array | None]:
    """The counts so far and their triangle, from `final` counts of shape (periods, groups), as late as in `like`.

    Each report is a thinning of the next, plus the cases that the next withdraws. No backlog is drawn.
    """
    if like.reports is None:
        return jax.random.binomial(key, final, known_shares(model, like)[:, :1]), None
    made = ~jnp.isnan(like.reports).reshape(*like.reports.shape[:2], -1)
    periods, delays = made.shape[:2]
    own_key, shared_key, key = jax.random.split(key, 3)
    if term(model.reporting, "reporting_delay", None) is None:
        delay = learned(model, like)
        rates = delay.rates[:, np.arange(periods) % delay.rates.shape[1]]
        added = log_growth(jnp, rates[0] - rates[1]) + rates[1]
        report = np.add.outer(np.arange(periods), np.arange(delays))[..., None]
        normal = jnp.sqrt(delay.shared) * jax.random.normal(shared_key, (2, periods + delays))[:, report]
        normal += jnp.sqrt(1 - delay.shared) * jax.random.normal(own_key, rates.shape)
        variance = jnp.log1p(delay.noise)[:, None, :, None]
        rates = jnp.stack([jnp.maximum(added, 0.0), rates[1]]) * jnp.exp(jnp.sqrt(variance) * normal - variance / 2)
        added, withdrawn = jnp.pad(rates[:, :, 1:], [(0, 0), (0, 0), (0, 1), (0, 0)])
        kept = jnp.exp(-added)
        extra = kept * jnp.expm1(withdrawn)
    else:
        shares = known_shares(model, like)[:, 1:, None] * jnp.ones(made.shape)
        kept = jnp.minimum(shares / jnp.append(shares[:, 1:] + TINY, jnp.ones_like(shares[:, :1]), axis=1), 1.0)
        extra = jnp.zeros_like(kept)

    def earlier(count: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        keys = jax.random.split(row[0])
        count = jax.random.binomial(keys[0], count, row[1]) + randomness.poisson(keys[1], count * row[2])
        return count, count

    rows = jax.random.split(key, delays), kept.swapaxes(0, 1), extra.swapaxes(0, 1)
    reports = jax.lax.scan(earlier, jnp.asarray(final, float), rows, reverse=True)[1].swapaxes(0, 1)
    last = delays - 1 - jnp.argmax(made[:, ::-1], axis=1, keepdims=True)
    values = jnp.take_along_axis(reports, last, axis=1)[:, 0]
    return values, jnp.where(made, reports, jnp.nan).reshape(like.reports.shape)


def learned(model: Model, counts: Counts) -> Delay:
    """From the `reports` of one series and stream."""
    return _learned(counts.reports, 1 if term(model.reporting, "weekdays", None) is None else 7)


@remembered
def _learned(reports: Array, cycle: int) -> Delay:
    xp = array_module(reports)
    table = xp.reshape(reports, (*reports.shape[:2], -1))
    periods, delays, groups = table.shape
    triangle = development.by_report(xp, table, cycle)
    band = triangle.bands.argmax(axis=0)
    shape = triangle.shape[:, None, :, None]
    starts = min(backlogs.LONGEST, len(triangle.steps) - cycle)
    last = slice(-cycle - starts, -cycle)
    ages, stood = _as_they_stood(xp, table, triangle.steps[last][0] + np.arange(-1, starts))
    rows = triangle.steps[last][0] + np.arange(1 - delays, starts)
    before = xp.fmax(stood[:-1, rows.clip(0, periods - 1)], 0.0)

    def refitted(state: tuple[Array, ...], _: Any) -> tuple[Array, ...]:
        """A round of expectation and maximisation. The reports of a pause are no guide to the usual ones."""
        weight, noise, factor = state[:3]
        factor, variance = development.factors(xp, triangle, weight, noise, factor, cycle)
        rates = xp.sum(shape * factor[:, last][:, :, band], axis=0) * (triangle.exposure[last] > 0)
        chances = backlogs.posterior(xp, triangle, rates, xp.sum(triangle.plain * factor, (0, 2)), before, cycle)
        held = xp.pad(xp.cumsum(chances[:, 0], axis=0), [(len(triangle.steps) - cycle - starts, cycle), (0, 0)])
        usual = xp.maximum(1 - held[:, None], 0.0)
        return *development.reweighted(xp, triangle, factor, usual), factor, variance, chances, usual

    state = refitted((1.0, 1.0, 1.0), None)  # with so much noise, no report outweighs the others
    _, noise, factor, variance, chances, usual = in_turn(xp, refitted, state, (np.arange(3),))

    by_report = shape * factor[:, :, band]
    coming = (np.arange(cycle)[:, None] + np.arange(delays) - triangle.steps[-cycle]) % cycle - cycle
    rates = by_report[:, coming, np.arange(delays)]
    growth = log_growth(xp, rates[0] - rates[1])
    sways = rates * xp.cosh(growth / 2) ** 2  # how far log growth moves with the log of each rate
    outlook = later(xp, xp.stack([rates[1], sways.sum(axis=0)]))
    spread, shared = development.errors_of(
        xp, triangle, by_report[0] - by_report[1], outlook, stood[-1], ages[-1], usual
    )
    blur = spread * outlook[1] ** 2
    in_band = triangle.bands.T @ (triangle.bands @ sways)
    unsure = later(xp, xp.sum(sways * in_band * variance[:, :, band], axis=0))

    cell = np.arange(periods)[:, None] % cycle, ages.clip(0), np.arange(groups)
    shares = (ages >= 0) * xp.exp(-later(xp, growth))[cell]
    withdrawn, blur, unsure = (each[cell[0], cell[1][-1], cell[2]] for each in (outlook[0], blur, unsure))
    mean, square = backlogs.held_back(xp, chances, blur[-1] + unsure[-1] + TINY)
    behind = shares[-1] - shares[:-1]
    missing = xp.sum(mean[:, None] * behind, axis=0)
    doubt = VARIANCE * xp.maximum(xp.sum(square[:, None] * behind**2, axis=0) - missing**2, 0.0)
    share = xp.maximum(shares[-1] - missing, 0.0)
    loading = xp.sqrt(xp.log1p(shared * blur + unsure + doubt / (share**2 + TINY)))
    withdrawn = xp.maximum(share * -xp.expm1(-withdrawn), share - 1)
    found = xp.stack([share, xp.log1p((1 - shared) * blur), loading, withdrawn], axis=1)
    found = xp.where(abs(found - _COMPLETE).max(axis=1, keepdims=True) < LEAST_SHARE / 10, _COMPLETE, found)
    return Delay(found, rates, noise[:, 0, band, 0], shared, chances.sum(axis=(0, 1)))


def _as_they_stood(xp: Any, table: Array, steps: Array) -> tuple[Array, Array]:
    """Shape (steps, periods, groups): the delay of each period's latest report by then, or -1; and its count."""
    periods, delays, groups = table.shape
    row = np.arange(periods)
    latest = xp.maximum.accumulate(xp.where(xp.isnan(table), -1, np.arange(delays)[:, None]), axis=1)
    waited = steps[:, None] - row
    ages = xp.where(waited[..., None] < 0, -1, latest[row, waited.clip(0, delays - 1)])
    counts = xp.where(ages < 0, np.nan, table[row[:, None], ages.clip(0), np.arange(groups)])
    return xp.where(waited[..., None] >= delays, delays - 1, ages), counts
