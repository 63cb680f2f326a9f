"""Fits to counts: their speed, and R beside EpiEstim's method."""

import shutil
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import recjax as rj
from benchmarks import release
from benchmarks.surveillance import districts, influenza
from benchmarks.timing import peak_gigabytes, target

GENERATION, DAYS, WINDOW, OUTBREAKS = (4.0, 2.0), 100, 7, 50
_FITS = """
import json, sys, time, warnings, numpy as np, recjax as rj
warnings.simplefilter("ignore")
seconds = []
for values in 2 * json.load(sys.stdin):
    began = time.perf_counter()
    rj.fit(rj.Counts.from_bins(7 * np.arange(101), values, time_unit="day", origin="2022-02-06"))
    seconds.append(time.perf_counter() - began)
print(json.dumps(seconds))
"""
_DAILY = """
import json, sys, time, warnings, numpy as np, recjax as rj
warnings.simplefilter("ignore")
random, values = np.random.default_rng(0), []
cases = first = random.lognormal(3, 1)
for day in range(json.load(sys.stdin)):
    cases = random.poisson(0.9 * cases * np.exp(0.2 * np.sin(day / 9) + 0.05 * random.normal()) + 0.1 * first)
    values.append(cases)
began = time.perf_counter()
fit = rj.fit(rj.Counts.from_bins(np.arange(len(values) + 1), values, time_unit="day"))
print(json.dumps([time.perf_counter() - began, fit.method, fit.converged]))
"""


def hundred_weeks() -> None:
    """The default fit to 100 weeks of influenza, in each of 13 states"""
    series = next(iter(influenza()[1].values()))[-1].values[:100, ::4].T.tolist()
    found = {name: np.reshape(seconds, (2, -1)) for name, seconds in release.both(_FITS, series).items()}
    for name, (cold, warm) in found.items():
        print(f"- {name}: first fit {cold[0]:.1f} s; warm, mean {warm.mean():.2f} s and median {np.median(warm):.2f} s")
    if "release" in found:
        target("Warm, times the release", found["release"][1].mean() / found["recjax"][1].mean(), least=1)


def daily_counts() -> None:
    """The first default fit to one year and to ten years of simulated daily counts, each in a new process"""
    seconds: dict[int, list[float]] = {365: [], 3650: []}
    for days in (365, 3650, 365):  # the short fit on both sides, since a shared machine changes its pace
        taken, method, converged = release.run(_DAILY, days)
        print(f"- {days:,} days: {taken:.1f} s; method: {method}; converged: {converged}", flush=True)
        seconds[days].append(taken)
    target("Ten years over one", seconds[3650][0] / float(np.mean(seconds[365])), most=4)


def many_districts() -> None:
    """Influenza in 140 districts over 416 weeks"""
    counts, began = districts("influenza_south_germany"), time.perf_counter()
    fit = rj.fit(counts)
    seconds = time.perf_counter() - began
    print(f"- First fit: {seconds:.1f} s; converged: {fit.converged}")
    target("Peak memory, GB", peak_gigabytes(), most=2)
    command = ["Rscript", str(Path(__file__).with_name("hhh4.R"))]
    if shutil.which("Rscript") and (
        said := subprocess.run(command, capture_output=True, text=True, check=False).stdout
    ):
        theirs, converged = said.split()[-2:]
        print(f"- hhh4 with random effects: {float(theirs):.1f} s; converged: {converged}")
        target("Times hhh4", float(theirs) / seconds, least=1)
    else:
        print("- hhh4 is skipped: it needs R and its package surveillance.")


def reproduction() -> None:
    """R on outbreaks simulated by EpiEstim's own model, which shares no code with ours"""
    warnings.simplefilter("ignore", rj.RecjaxWarning)
    delay = stats.gamma((GENERATION[0] / GENERATION[1]) ** 2, scale=GENERATION[1] ** 2 / GENERATION[0])
    weights, days = np.diff(delay.cdf(np.append(0, np.arange(1.5, DAYS + 1)))), slice(2 * WINDOW, None)
    for scenario in ("step", "drift"):
        rows = []
        for seed in range(OUTBREAKS):
            truth, cases, pressure = _outbreak(np.random.default_rng([seed, scenario == "step"]), scenario, weights)
            found = rj.reproduction_number(
                rj.fit(rj.Counts.from_bins(range(DAYS + 1), cases), generation_time=GENERATION)
            )
            seen, expected = (np.convolve(one, np.ones(WINDOW))[:DAYS] for one in (cases, pressure))
            theirs = stats.gamma.ppf([[0.05], [0.5], [0.95]], 1 + seen, scale=1 / (0.2 + expected))
            bands = np.array([found.quantile(hindsight=True), found.quantile(hindsight=False), theirs])[..., days]
            covered = (bands[:, 0] <= truth[days]) & (truth[days] <= bands[:, 2])
            rows.append([covered.mean(axis=1), np.abs(bands[:, 1] - truth[days]).mean(axis=1)])
        cover, error = np.mean(rows, axis=0)
        print(
            f"- {scenario}, EpiEstim: 90% intervals cover {cover[2]:.3f}, and the mean absolute error is {error[2]:.3f}"
        )
        for index, view in enumerate(("in hindsight", "at the time")):
            target(f"{scenario}, {view}: coverage", cover[index], least=0.85, most=0.95)
            target(f"{scenario}, {view}: error", error[index], most=round(error[2], 3))


def _outbreak(random: np.random.Generator, scenario: str, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """R, the cases and the pressure of infection on each day. Outbreaks that die out or run away are drawn again."""
    while True:
        truth = np.where(np.arange(DAYS) < random.integers(35, 60), random.uniform(1.2, 1.5), random.uniform(0.7, 0.9))
        if scenario == "drift":
            truth = 1.1 * np.exp(np.cumsum(random.normal(0, 0.04, DAYS)))
        cases, pressure = np.append(np.full(DAYS, 20.0), np.zeros(DAYS)), np.zeros(DAYS)
        for day in range(DAYS):
            pressure[day] = cases[day : DAYS + day][::-1] @ weights
            cases[DAYS + day] = random.poisson(min(truth[day] * pressure[day], 1e9))
        if pressure.min() > 3 and pressure.max() < 1e5:
            return truth, cases[DAYS:], pressure
