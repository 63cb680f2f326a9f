"""How well a fit recovers a model from its simulations, and the test against Hawkes."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtrc

import recjax as rj
from recjax.experiments.shared.monte_carlo import is_plausible, threshold
from recjax.experiments.shared.studies import (
    Runner,
    capacity,
    described,
    fit_settings,
    over_models,
    positive_numbers,
    symbol,
)
from recjax.job import Job
from recjax.report import Report
from recjax.report.summaries import add_summary
from recjax.studies import checkpoint
from recjax.studies.truth import contains_truth, true_values

LEVEL = 0.95
FEWEST_CONVERGED = 0.995
# How far each limit may be missed at a finite T, on top of Monte Carlo error. Bias is in standard deviations.
RATE_ALLOWANCE, BIAS_ALLOWANCE = 0.01, 0.25


def run(job: Job) -> Report:
    """At each horizon, simulate and fit the model; and, if alpha is free, a Hawkes model too."""
    runner, horizons = Runner(job, fits=True), positive_numbers(job, "horizons", 1)
    model, settings = job.model(), {"fixed": None} | fit_settings(job)
    mapping = rj.unconstrain(settings.get("fitted") or model, settings["fixed"])
    if not mapping.names:
        raise rj.InputError("fit.fixed leaves no parameter to recover. Free at least one.")
    tested = type(model.productivity) is rj.productivities.PowerLaw and "alpha" in mapping.names
    tested &= model.coupling is None and not {"kappa", "alpha"} & set(settings["fixed"] or {})
    models = [model, *_nulls(job, model, runner.folder)] if tested else [model]
    studies = [runner.run(f"T={end:.10g}", replicate, grid={}, models=models, end=end, **settings) for end in horizons]

    data = f"counts in periods of {settings['period']:g}" if "period" in settings else "events"
    form = "the model that fitted.* describes" if "fitted" in settings else "the model"
    report = Report(
        "Recovering the parameters",
        f"At each T, the model with {described(model.params)} is simulated {runner.replicates:,} times, and {form} is "
        f"fitted to its {data}. Throughout, ± is one Monte Carlo standard error.",
    )
    truth = {name: float(value) for name, value in true_values(model, mapping.template).items()}
    each = [_of_model(studies, horizons, index, truth, one) for index, one in enumerate(models)]
    summary = each[0].summary(1 - LEVEL)
    if tested := len(models) > 1:
        null = each[1].summary(1 - LEVEL).query("quantity == 'hawkes'").assign(quantity="hawkes, under the null")
        summary = pd.concat([summary, null], ignore_index=True)
    right = bool(contains_truth(model, mapping.template, mapping.names))
    report.result |= {"horizons": horizons}
    _convergence(report, each[0], horizons)
    _estimates(report, summary, horizons, right)
    if tested:
        _test(report, summary, models[1], right)
    add_summary(report, summary, job.folder / "summary.csv", 1 - LEVEL)
    runner.account(report)
    return report


def replicate(key: jax.Array, models: Sequence[rj.Model], end: float, fixed: dict[str, Any] | None, **more: Any) -> Any:
    """`recjax.studies.estimates` of each model."""
    one = functools.partial(rj.studies.estimates, end=end, fixed=fixed, capacity=capacity(models, end), **more)
    return over_models(key, one, models)


def _nulls(job: Job, model: rj.Model, folder: Path) -> list[rj.Model]:
    """The model with alpha = 0, whatever its own alpha and kappa. A checkpoint in format 1 keeps its own null."""
    for stored in map(checkpoint.manifest, sorted(folder.glob("T=*"))):
        if stored is not None and stored["format"] == 1:
            nulls = stored["identity"]["settings"]["models"][1:]
            return [model.with_params(alpha=0.0, kappa=null["productivity"]["kappa"]) for null in nulls]
    factor = 1.0 if model.marks is None else float(model.marks(model.marks.sample(jax.random.key(0), (10_000,))).mean())
    return [model.with_params(alpha=0.0, kappa=job.number("null_kappa") / factor)]


def _of_model(
    studies: list[rj.Study], horizons: list[float], index: int, truth: dict[str, float], model: rj.Model
) -> rj.Study:
    """The replicates of one of the simulated models, as one study over T."""
    names = [name for name in studies[0].values if all(name in study.values for study in studies)]
    values = {name: np.concatenate([study[name][:, index] for study in studies]) for name in names}
    point, number = np.divmod(np.arange(len(values["status"])), len(studies[0].index))
    values |= {f"truth.{name}": np.full(len(point), value) for name, value in truth.items()}
    if (ratios := values.pop("likelihood_ratio", None)) is not None and "alpha" in model.params:
        values.setdefault("p_value.hawkes", chdtrc(1, ratios))
        values["null.hawkes"] = np.full(len(point), np.all(model.params["alpha"] == 0))
    return rj.Study(number, values, grid={"T": horizons}, point=point)


def _convergence(report: Report, study: rj.Study, horizons: list[float]) -> None:
    converged = study.to_frame()["condition"].isin(["ok", "unidentified"]).to_numpy().reshape(len(horizons), -1)
    report.result["converged"], last = converged.mean(axis=1), converged[-1]
    report.verdict(
        f"At least {FEWEST_CONVERGED:.1%} of fits converge at T = {horizons[-1]:,.10g}",
        is_plausible(last.mean(), len(last), FEWEST_CONVERGED, 1.0),
        f"{last.sum():,} of {len(last):,} did, and {study.ok[-len(last) :].sum():,} were identified too.",
    )


def _estimates(report: Report, summary: pd.DataFrame, horizons: list[float], right: bool) -> None:
    """Only the right model can be expected to have no bias."""
    rows = summary.reindex(columns=[*{*summary, "truth", "coverage"}]).dropna(subset="coverage")
    report.result["parameters"] = {
        name: {"truth": own["truth"].iloc[0]} | {kind: _plain(own, kind) for kind in ("bias", "rmse", "coverage")}
        for name, own in rows.groupby("quantity", sort=False)
    }
    first, last = (rows[rows["T"] == end].set_index("quantity") for end in (horizons[0], horizons[-1]))
    if not right or last.empty or (used := int(last["replicates"].iloc[0])) < 3:
        reason = "too few fits are sound" if right else "the fitted model is not the true one"
        report.notes.append(f"Bias and coverage get no verdict, since {reason}.")
        return
    at, limit = f"at T = {horizons[-1]:,.10g}", threshold(len(last), used)
    # A link of 0 can be missed on one side only, and its estimate cannot be unbiased.
    edge = (last["truth"] == 0) & last.index.str.startswith(("kappa", "spill"))
    shares = ", ".join(f"{symbol(name)} {share:.1%}" for name, share in last["coverage"].items())
    report.verdict(
        f"The 95% intervals cover {at}",
        is_plausible(last["coverage"], used, LEVEL - RATE_ALLOWANCE, LEVEL + RATE_ALLOWANCE + edge * (1 - LEVEL) / 2),
        f"{shares} of {used:,} sound fits, against 95%, allowing 1 point."
        + " A link of 0 should be covered 97.5% of the time, and is allowed a bias." * bool(edge.any()),
    )
    worst = (abs(last["bias"]) / last["bias_mcse"] - (BIAS_ALLOWANCE + edge) * used**0.5).clip(0).max()
    evidence = f"The largest gap is {worst:,.1f} standard errors beyond the allowance; the limit is {limit:.1f}."
    claim = f"Each bias is under {BIAS_ALLOWANCE} standard deviations of the estimate {at}"
    report.verdict(claim, worst <= limit, evidence)
    if len(horizons) > 1 and len(first):
        rise = ((last["rmse"] - first["rmse"]) / np.hypot(last["rmse_mcse"], first["rmse_mcse"])).max()
        evidence = (
            f"The RMSE at the longest T is at most {(last['rmse'] / first['rmse']).max():.2f} of that at the shortest."
        )
        report.verdict("Every error falls as T grows", not rise > limit, evidence)


def _test(report: Report, summary: pd.DataFrame, null: rj.Model, right: bool) -> None:
    own, under = (summary[summary["quantity"] == name] for name in ("hawkes", "hawkes, under the null"))
    if "size" not in under or under["size"].isna().any():
        report.warn("The test against Hawkes cannot be judged, since no fit to the null model converged.")
        return
    power = _plain(own, "power" if "power" in own else "size")
    report.result["hawkes_test"] = {"size": _plain(under, "size"), "power": power, "null": null.params}
    report.notes.append(f"The test's size is over simulations with {described(null.params)}; null_kappa changes that.")
    end, size, used = under.iloc[-1][["T", "size", "replicates"]]
    if right:
        report.verdict(
            f"The test against Hawkes has its nominal size at T = {end:,.10g}",
            is_plausible(size, used, 1 - LEVEL - RATE_ALLOWANCE, 1 - LEVEL + RATE_ALLOWANCE),
            f"It rejects {size:.1%} of Hawkes simulations, against 5%, allowing 1 point.",
        )


def _plain(rows: pd.DataFrame, measure: str) -> dict[str, np.ndarray]:
    return {"value": rows[measure].to_numpy(), "stderr": rows[f"{measure}_mcse"].to_numpy()}
