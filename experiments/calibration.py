"""The default fit to counts on simulated outbreaks of awkward kinds: R beside Cori's, and the next count."""

import warnings
from typing import Any

import jax
import numpy as np

import recjax as rj
from recjax.core import devices
from recjax.experiments.shared.cori import cori
from recjax.experiments.shared.monte_carlo import Estimate, agrees, threshold
from recjax.experiments.shared.outbreaks import KINDS, Outbreak
from recjax.job import Job
from recjax.report import BLUE, GREY, Report, figure

LOW, HIGH = 0.85, 0.96  # the cover of 90% intervals that counts as sound
_MEASURES = {"r": "R, all periods", "latest_r": "R, last period", "count": "Next count"}
MEAN_RATIO, WORST_RATIO = 0.8, 1.25  # of the latest R's interval score to Cori's: the aims over all kinds, and in each
_ROUTINE = {rj.Doubt.PRIOR_DECIDES, rj.Doubt.NOT_IDENTIFIED}  # true of most short series, and so no alarm
_LEVELS = np.array([0.05, 0.5, 0.95])


@devices.steered
def run(job: Job) -> Report:
    """Simulate each of `kinds`, fit with the true generation time and `fit.*`, and compare with the truth."""
    replicates, kinds = job.number("replicates", whole=True, least=2), job.config.kinds
    kinds = [kinds] if isinstance(kinds, str) else kinds
    if not hasattr(kinds, "__iter__") or not kinds or any(kind not in KINDS for kind in kinds):
        raise rj.InputError(f"kinds must list some of {', '.join(KINDS)}; got {kinds}.")
    report = Report(
        "The default fit on simulated outbreaks",
        f"Each kind is simulated {replicates:,} times by a branching process that is not the fitted model. The fit is "
        "given the generation time's mean and standard deviation. ± is one Monte Carlo standard error.",
    )
    results: dict[str, dict[str, Estimate]] = {}
    with job.progress("Replicates", replicates * len(kinds)) as bar:
        for kind in kinds:
            rows = []
            for index in range(replicates):
                random = np.random.default_rng([job.seed, index, list(KINDS).index(kind), 1])
                rows.append(judged(random, KINDS[kind](random), **job.options("fit")))
                bar.update()
            results[kind] = summed_up(rows)
    for kind, found in results.items():
        evidence = ", ".join(f"{label}: {found[name].value:.1%}" for name, label in _MEASURES.items())
        claim = f"{kind}: 90% intervals cover {LOW:.0%} to {HIGH:.0%} where cases remain, up to Monte Carlo error"
        report.verdict(claim, covers(found), f"{evidence}.")
    _against_cori(report, {kind: found["ratio"] for kind, found in results.items()}, replicates)
    silent = round(sum(found["silent_miss"].value for found in results.values()) * replicates)
    claim = "No median forecast is out by a factor of 10 without a warning, where over 10 cases were due"
    report.verdict(claim, not silent, f"{silent} of {replicates * len(results):,} replicates have such a forecast.")
    report.result["kinds"] = {
        kind: {name: one.plain() for name, one in found.items()} for kind, found in results.items()
    }
    _figure(report, results)
    shown = {
        **_MEASURES,
        "ratio": "Score over Cori's",
        "error": "Error of log R",
        "sound": "Sound fits",
        "warned": "With a warning",
    }
    report.table(
        ["Kind", *shown.values()],
        [[kind, *(str(found[name]) for name in shown)] for kind, found in results.items()],
        "The cover of 90% intervals; that of counts is randomised, so that it is 90% for small ones too. Those of R "
        "leave out periods in which under one case is infectious. The score is the interval score of the latest R's "
        "90% interval, and the error the mean absolute one. A warning that the data say little is not counted.",
    )
    report.bullets(f"{kind}: {KINDS[kind].__doc__}" for kind in results)
    return report


def judged(random: np.random.Generator, outbreak: Outbreak, **options: Any) -> dict[str, float]:
    """How one fit did, as means over its periods and groups. `remain` and `latest_remain` are where R is judged."""
    with warnings.catch_warnings(action="ignore", category=rj.RecjaxWarning):
        fit = rj.fit(outbreak.counts, **{"generation_time": outbreak.generation_time} | options)
        low, median, high = rj.reproduction_number(fit).quantile(_LEVELS)
        ahead = rj.forecast(jax.random.key(random.integers(2**31)), fit, horizon=1, paths=1024)
    paths = ahead.samples[:, 0]
    below = np.mean(paths < outbreak.following, axis=0)
    level = below + random.random(below.shape) * np.mean(paths == outbreak.following, axis=0)
    remain = outbreak.pressure * outbreak.generation_time[0] / np.diff(outbreak.counts.edges)[0] >= 1
    covered = remain & (low <= outbreak.r) & (outbreak.r <= high)
    off = abs(np.log10((np.median(paths, axis=0) + 1e-9) / (outbreak.expected + 1e-9)))
    warned = not _ROUTINE.issuperset(fit.doubts) or any("does not identify" not in text for text in ahead.warnings)
    theirs = cori(outbreak.counts, outbreak.generation_time, _LEVELS, outbreak.share)
    return {
        "r": covered.mean(),
        "remain": remain.mean(),
        "latest_r": covered[-1].mean(),
        "latest_remain": remain[-1].mean(),
        "count": np.mean(abs(level - 0.5) < 0.45),
        "score": _interval_score(low[-1], high[-1], outbreak.r[-1]),
        "cori": _interval_score(theirs[0], theirs[-1], outbreak.r[-1]),
        "error": np.abs(np.log(median / outbreak.r)).mean(),
        "sound": fit.sound,
        "warned": warned,
        "silent_miss": np.any((outbreak.expected > 10) & (off > 1)) and not warned,
    }


def summed_up(rows: list[dict[str, float]]) -> dict[str, Estimate]:
    """Over the replicates of one kind. A cover is NaN if no case remained in any."""
    found = {name: Estimate.mean([row[name] for row in rows]) for name in rows[0]}
    with np.errstate(invalid="ignore", divide="ignore"):
        found["r"] /= found["remain"]
        found["latest_r"] /= found["latest_remain"]
    return found | {"ratio": found["score"] / found["cori"]}


def covers(found: dict[str, Estimate]) -> bool:
    """Whether each cover is in the band, up to Monte Carlo error. That is taken at the band's nearer end."""
    passed = True
    for name, share in {"r": "remain", "latest_r": "latest_remain", "count": None}.items():
        cover = found[name]
        if size := len(cover.influence) * (found[share].value if share else 1.0):
            nearer = LOW if cover.value < LOW else HIGH
            passed &= agrees(cover, (LOW + HIGH) / 2, (HIGH - LOW) / 2, np.sqrt(nearer * (1 - nearer) / size))[0]
    return passed


def _interval_score(low: np.ndarray, high: np.ndarray, truth: np.ndarray) -> float:
    """That of a 90% interval (Gneiting and Raftery 2007)."""
    return float(np.mean(high - low + 20 * (np.maximum(low - truth, 0) + np.maximum(truth - high, 0))))


def _against_cori(report: Report, ratios: dict[str, Estimate], replicates: int) -> None:
    logs = np.log([ratio.value for ratio in ratios.values()])
    errors = np.array([ratio.stderr / ratio.value for ratio in ratios.values()])
    report.result["ratio_to_cori"] = mean = float(np.exp(logs.mean()))
    allowed = threshold(1, replicates) * np.sqrt(np.mean(errors**2) / len(errors))
    claim = f"The latest R's interval score is at most {MEAN_RATIO} of Cori's in the geometric mean, up to that error"
    report.verdict(claim, bool(logs.mean() <= np.log(MEAN_RATIO) + allowed), f"It is {mean:.2f} of it.")
    passed = np.all(logs <= np.log(WORST_RATIO) + threshold(len(logs), replicates) * errors)
    evidence = f"The largest ratio is {np.exp(logs.max()):.2f}, for {list(ratios)[logs.argmax()]}."
    report.verdict(f"It is at most {WORST_RATIO} of Cori's in each kind, likewise", bool(passed), evidence)


def _figure(report: Report, results: dict[str, dict[str, Estimate]]) -> None:
    drawing, panels = figure(1, len(_MEASURES), height=1.2 + 0.3 * len(results), sharey=True, sharex=True)
    for axes, (name, label) in zip(panels, _MEASURES.items(), strict=True):
        cover, error = 100 * np.transpose([(found[name].value, found[name].stderr) for found in results.values()])
        axes.axvspan(100 * LOW, 100 * HIGH, color=GREY, alpha=0.25, linewidth=0)
        axes.errorbar(cover, list(results), xerr=1.96 * error, fmt="o", color=BLUE, markersize=4)
        axes.set(title=label, xlabel="Cover (%)", ylim=(len(results) - 0.5, -0.5))
    report.figure("cover", drawing, "The cover of 90% intervals, with 95% Monte Carlo intervals. The band is the aim.")
