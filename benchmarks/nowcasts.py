"""Nowcasts and R from counts as they stood, on public data, with the defaults of `recjax.fit`."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import signal, special, stats

import recjax as rj
from benchmarks.surveillance import path, read
from benchmarks.timing import target

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
EBOLA = {"time": "date_of_symptom_onset", "period": "week"}, (15.3, 9.3)
LATE = (0.02, 0.1, 0.3, 0.5, 0.7)
SHAPES = {"week": (60, 6, 4, 26), "day": (100, 15, 14, 91)}  # periods, delays, periods scored, the ladder's window


def ebola_as_known() -> None:
    """Ebola in Sierra Leone by onset, as it was known on three dates"""
    table, (options, generation) = pd.read_csv(path("ebola_sierra_leone_2014.csv")), EBOLA
    for period in ("week", "day"):
        options = options | {"period": period, "start": "2014-05-19"}
        whole = read(table, **options)
        for date in ("2014-09-07", "2014-09-21", "2014-10-05"):
            fit = rj.fit(
                read(table, reported="date_of_sample_tested", known_on=date, **options), generation_time=generation
            )
            later = rj.fit(read(table, end=date, **options), generation_time=generation)
            (low, median, high), r = (rj.reproduction_number(one).quantile()[:, -1] for one in (fit, later))
            steps = 3 if period == "week" else 21
            ahead = rj.forecast(jax.random.key(0), fit, horizon=steps).cumulative().quantile([0.05, 0.5, 0.95])[:, -1]
            came = whole.values[len(fit.data.values) :][:steps].sum()  # type: ignore[union-attr]
            print(
                f"- {date}, by {period}: R {median:.2f} ({low:.2f} to {high:.2f}), and {r[1]:.2f} from all onsets; "
                f"three weeks {ahead[1]:,.0f} ({ahead[0]:,.0f} to {ahead[2]:,.0f}), and {came:,.0f} came"
            )
            target("Both intervals hold", low <= r[1] <= high and ahead[0] <= came <= ahead[2], least=1)


def weekly_nowcasts() -> None:
    """Severe respiratory infections in Germany by age: the last four weeks, on the 22 dates of the RESPINOW hub"""
    teams = pd.read_csv(path("nowcasts/sari_germany_nowcasts.csv"))
    options = {"time": "week_end", "count": "cases", "by": "age_group", "reported": "report_date"}
    table = pd.read_csv(path("nowcasts/sari_germany.csv"))
    scores = _compared(table, options, sorted(teams["known_on"].unique()), last=4, window=26)
    target("Score", scores["recjax"][0], most=52)
    target("Score over the chain ladder's", scores["recjax"][0] / scores["chain ladder"][0], most=1.05)
    target("Cover of 95% intervals", scores["recjax"][2], least=0.9)


def daily_nowcasts() -> None:
    """COVID-19 admissions in Germany by age: the last 28 days, on every fifth day"""
    options = {"time": "reference_date", "count": "count", "by": "age_group", "reported": "report_date"}
    table = pd.read_csv(path("nowcasts/covid_germany_daily.csv"))
    last = pd.Timestamp(table["report_date"].max()) - pd.Timedelta(days=40)
    dates = pd.date_range("2021-07-01", last, freq="5D").astype(str)
    scores = _compared(table, options, list(dates), last=28, window=91)
    target("Score over the chain ladder's", scores["recjax"][0] / scores["chain ladder"][0], most=1.05)


def simulated_nowcasts() -> None:
    """Simulated triangles with 2% to 70% of cases late, by week and by day: 36 of each kind"""
    ratios = []
    for (period, (_, _, last, window)), late in itertools.product(SHAPES.items(), LATE):
        rows = []
        for seed in range(36):
            counts, final = simulated(seed, period, late)
            ours = rj.nowcast(jax.random.key(seed), rj.fit(counts), periods=last).quantile(LEVELS)
            ladder = chain_ladder(counts.reports[..., None], last, window)  # type: ignore[index]
            both = [scored(each, final[-last:, None]) for each in (ours[..., None], ladder)]
            rows.append(np.array(both) / [np.sqrt(final[-last:].mean() + 1), 1, 1])  # or the largest would decide
        scores = np.array(rows)
        even, odd = (np.divide(*scores[half::2, :, 0].mean(axis=0)) for half in range(2))
        (score, middle, wide), (baseline, _, _) = scores.mean(axis=0)
        print(
            f"- By {period}, {late:.0%} late: {even:.2f} and {odd:.2f} of the chain ladder's score on even and odd "
            f"seeds; 50% and 95% intervals cover {middle:.1%}, {wide:.1%}"
        )
        ratios.append(score / baseline)
        target("Score over the chain ladder's", ratios[-1], most=1.05)
    target("Geometric mean of the ratios", np.exp(np.log(ratios).mean()), most=0.9)


def simulated(seed: int, period: str, late: float) -> tuple[rj.Counts, np.ndarray]:
    """A triangle and its final counts, by no model of recjax's. About the share `late` misses the first report.

    The log of the epidemic has a wandering slope, and ends at 20 to 2,000 cases. Each report takes a share of the cases
    that are waiting. In a third of the triangles its odds are steady; in a third they vary from report to report; and
    in the rest they also drift and, by day, fall at weekends.
    """
    random = np.random.default_rng([seed, round(100 * late), len(period)])
    periods, delays = SHAPES[period][:2]
    days = 7 if period == "week" else 1
    slope = signal.lfilter([0.015 * days**0.75], [1, -0.85], random.standard_normal(periods))
    level = 20 * 100 ** random.random() * np.exp(np.cumsum(slope) - slope.sum())
    final = random.poisson(level * random.gamma(200, 1 / 200, periods))
    kind = seed // 2 % 3
    report = np.arange(periods + delays)
    shift = (kind > 0) * 0.2 * random.standard_normal(len(report))
    if kind == 2:
        shift += 0.05 * random.standard_normal(len(report)).cumsum()
        shift -= (days == 1) * ((report + random.integers(7)) % 7 < 2)
    odds = special.logit([1 - late, *[0.55 if period == "week" else 0.35] * (delays - 2)])
    waiting = final
    reports = np.tile(1.0 * final[:, None], delays)
    for delay, usual in enumerate(odds):
        waiting = random.binomial(waiting, special.expit(-usual - shift[delay : delay + periods]))
        reports[:, delay] -= waiting
    reports[np.add.outer(np.arange(periods), np.arange(delays)) >= periods] = np.nan
    values = np.nanmax(reports, axis=1)
    return rj.Counts.from_bins(days * np.arange(periods + 1), values, time_unit="day", reports=reports), final


def scored(quantiles: np.ndarray, final: np.ndarray) -> list[float]:
    """Twice the mean quantile loss at `LEVELS`, and the cover of the 50% and 95% intervals."""
    errors = final - quantiles
    loss = 2 * np.mean(errors * (LEVELS[:, None, None] - (errors < 0)))
    return [loss, *(np.mean((errors[low] >= 0) & (errors[-1 - low] <= 0)) for low in (2, 0))]


def _compared(table: pd.DataFrame, options: dict[str, Any], dates: Sequence[str], last: int, window: int) -> Any:
    """Each method's score, which is twice the mean quantile loss, and the cover of its 50% and 95% intervals."""
    final, rows = read(table, **options).values, {"recjax": [], "chain ladder": [], "the count so far": []}  # type: ignore[var-annotated]
    for date in dates:
        counts = read(table, known_on=date, **options)
        found = {
            "recjax": rj.nowcast(jax.random.key(0), rj.fit(counts), periods=last).quantile(LEVELS),
            "chain ladder": chain_ladder(counts.reports, last, window),
            "the count so far": counts.values[-last:] + 0 * LEVELS[:, None, None],
        }
        for name, quantiles in found.items():
            rows[name].append(scored(quantiles, final[: len(counts.values)][-last:]))
    for name, each in rows.items():
        halves = " and ".join(f"{half[:, 0].mean():.2f}" for half in np.array_split(np.array(each), 2))
        score, middle, wide = np.mean(each, axis=0)
        print(
            f"- {name}: {score:.2f} ({halves} in the two halves); 50% and 95% intervals cover {middle:.1%}, {wide:.1%}"
        )
    return {name: np.mean(each, axis=0) for name, each in rows.items()}


def chain_ladder(reports: np.ndarray, last: int, window: int) -> np.ndarray:
    """Quantiles of the last periods, from the development factors of a window of periods, half pooled over groups.

    What is to come is negative binomial, with the dispersion of the same rule's errors at that delay. Reports that
    changed nothing in any group are skipped.
    """
    steps = np.add.outer(np.arange(len(reports)), np.arange(reports.shape[1]))
    changes = np.nansum(abs(np.diff(reports, axis=1, prepend=0)), axis=-1)
    table = np.where((np.bincount(steps.ravel(), changes.ravel()) == 0)[steps][..., None], np.nan, reports)[-window:]
    before, after = (np.nansum(one + 0 * table[:, 1:] * table[:, :-1], axis=0) for one in (table[:, :-1], table[:, 1:]))
    growth = ((after + 1) / (before + 1) + (after.sum(1, keepdims=True) + 1) / (before.sum(1, keepdims=True) + 1)) / 2
    to_come = np.vstack([np.cumprod(growth[::-1], axis=0)[::-1], np.ones(table.shape[-1])]) - 1
    quantiles = []
    for row in table[-last:]:
        delay = np.flatnonzero(~np.isnan(row[:, 0]))[-1]
        means, came = (table[:, delay] + 0.5) * to_come[delay], table[:, -2] - table[:, delay]
        mean = (row[delay] + 0.5) * to_come[delay]
        excess = np.nansum((came - means) ** 2 - abs(means)) / (np.nansum(means**2 + 0 * came) + 1e-9)
        size = 1 / max(excess, 1e-6)
        rest = stats.nbinom.ppf(LEVELS[:, None], size, size / (size + np.maximum(mean, 1e-9)))
        if np.nanmin(came, initial=0) < 0:  # corrections go both ways
            rest = stats.norm.ppf(LEVELS[:, None], mean, np.sqrt(abs(mean) + mean**2 / size) + 1e-9)
        quantiles.append(row[delay] + rest)
    return np.stack(quantiles, axis=1)
