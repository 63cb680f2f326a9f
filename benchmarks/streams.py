"""The fatality ratio and the delay to death, from simulated outbreaks that share no code with the model."""

import warnings

import numpy as np
from scipy import stats

import recjax as rj
from benchmarks.timing import target

GENERATION, RATIO, DELAY = (5.0, 2.0), 0.1, 14.0
DAYS, OUTBREAKS = 80, 100


def outbreak(random: np.random.Generator) -> tuple[rj.Counts, np.ndarray]:
    """Daily cases and deaths under way from before the window, and the deaths after it. R falls below 1 on some day."""
    weights, before = np.diff(stats.gamma(6.25, scale=0.8).cdf(np.arange(21) + 0.5)), 40
    r = np.where(np.arange(before + DAYS + 21) < before + random.integers(30, 60), random.uniform(1.15, 1.3), 0.8)
    cases = np.full(len(r), 5)
    for day in range(len(weights), len(r)):
        cases[day] = random.poisson(r[day] * cases[day - len(weights) : day][::-1] @ weights + 0.5)
    fatal = np.repeat(np.arange(len(r)), random.binomial(cases, RATIO))
    died = fatal + random.random(len(fatal)) + random.gamma(4, DELAY / 4, len(fatal))
    tables = {"cases": cases, "deaths": np.bincount(died.astype(int), minlength=len(r))[: len(r)]}
    each = {
        name: rj.Counts.from_bins(range(DAYS + 1), table[before:][:DAYS], time_unit="day")
        for name, table in tables.items()
    }
    return rj.Counts.from_streams(each), tables["deaths"][before + DAYS :]


def cases_and_deaths() -> None:
    """The cover of 90% intervals of the fatality ratio and the mean delay"""
    warnings.simplefilter("ignore", rj.RecjaxWarning)
    fits = [rj.fit(outbreak(np.random.default_rng(seed))[0], generation_time=GENERATION) for seed in range(OUTBREAKS)]
    print(f"- {sum(fit.converged for fit in fits)} of {OUTBREAKS} fits converged")
    for name, truth in (("stream_ratio[0]", RATIO), ("stream_delay[0]", DELAY)):
        low, high = np.transpose([fit.intervals(0.9)[name] for fit in fits])
        print(f"- {name}: mean {np.mean([fit.params[name] for fit in fits]):.3g}, against {truth}")
        target(f"Cover of {name}", np.mean((low < truth) & (truth < high)), least=0.85, most=0.96)
