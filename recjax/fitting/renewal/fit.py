"""Fitting counts by the renewal model, and what the host then says about the answer."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.core.compiling import quickly_compiled
from recjax.data import Counts
from recjax.engine.host import in_float64, model_at
from recjax.engine.validation import check_counts_pair
from recjax.errors import first_few
from recjax.fitting.assembly import assemble
from recjax.fitting.count_residuals import CountCheck, from_renewal
from recjax.fitting.optimiser import Search, Status
from recjax.fitting.poisson import independent_log_likelihood
from recjax.fitting.profile import Maximum
from recjax.fitting.renewal import defaults
from recjax.fitting.renewal.defaults import Scales
from recjax.fitting.renewal.prior import Prior, scaling_of
from recjax.fitting.renewal.problem import RenewalProblem
from recjax.fitting.result import Fit, HawkesTest
from recjax.fitting.starts import alphas, nests_hawkes
from recjax.model import (
    Model,
    Unconstrained,
    belongs,
    limits_of,
    over_groups,
    positions_of,
    to_real,
    unconstrain,
    unflatten,
    values_of,
)
from recjax.model.variation import term

_FEWEST_REPORTS, _UNUSUAL = 12, 0.99
_VAGUE = 0.8  # of its prior's standard deviation, at which a parameter's is hardly the data's
_TAIL, _UNEVEN = 0.02, 1.5  # the kernel's mass beyond its last lag, and a period's width over the typical one


def fit_renewal(
    counts: Counts,
    form: Model,
    fixed: Mapping[str, Any] | None,
    limit: int,
    covariates: Any = None,
    earlier: Fit | None = None,
    brief: bool = False,
) -> Fit:
    """The posterior's mode. Call it with x64 enabled.

    Args:
        earlier: A fit to nearly the same counts, from which to start.
        brief: Leave out the test against Hawkes.
    """
    problem = renewal_problem(counts, form, fixed, covariates)
    mapping, start = problem.mapping, []
    if earlier is not None and earlier.converged and earlier.method == "renewal" and earlier.free == mapping.names:
        start = [np.array(earlier.details[name]) for name in ("vector", "vector_covariance")]
    found = climb(problem, limit, *start)
    x = found.point.x
    covariance = _covariance(problem.basis(), found.point.hessian)
    value, model = problem.without_priors(found.point), model_at(mapping, x)
    check, background_share = from_renewal(counts, model, 0, problem.predicted(x))
    judged, test = np.isfinite(check.pit), None
    unsure: list[str] = []
    if nests_hawkes(mapping) and found.status == Status.CONVERGED and not brief:
        test, unsure = _against_hawkes(problem, x, covariance, limit, value)
    shear = np.linalg.inv(2 * problem.basis())  # from the vector to the priors' standard deviations
    ratios = np.sqrt(np.sum(shear @ covariance * shear, axis=1))
    fit = assemble(
        mapping,
        counts,
        x,
        covariance,
        Status(int(found.status)),
        float(problem.prior.busy),
        _independent(counts, judged) if judged.sum() >= _FEWEST_REPORTS else -np.inf,
        judged=[name for name in mapping.names if not _is_added(model, name)],
        log_likelihood=value,
        n_parameters=len(x),
        method="renewal",
        integral_ratio=float(check.expected[judged].sum() / max(check.observed[judged].sum(), 1)),
        background_share=background_share,
        hawkes_test=test,
        details={
            "overdispersion": _levels(model, float(np.median(np.diff(counts.edges)))),
            "effective_parameters": len(x) - float(np.sum(np.minimum(ratios, 1) ** 2)),
            "began_under_way": True,
            "iterations": int(found.iterations),
            "vector": x.tolist(),
            "vector_covariance": covariance.tolist(),
        },
        maximum=Maximum(problem, x, float(found.point.value), covariance),
    )
    lost, doubts = _doubts(fit, counts, dict(zip(mapping.names, ratios, strict=True)))
    unidentified = tuple(name for name in mapping.names if name in (*fit.unidentified, *lost))
    return dataclasses.replace(
        fit,
        unidentified=unidentified,
        warnings=(*fit.warnings, *unsure, *doubts, *check.warnings, *_last_jump(counts, check)),
    )


def renewal_problem(
    counts: Counts, form: Model, fixed: Mapping[str, Any] | None, covariates: Any = None
) -> RenewalProblem:
    """The model with its default terms, and its priors. Call it with x64 enabled."""
    delays = {name: value for name, value in (fixed or {}).items() if belongs(name, form.kernel)}
    known = unconstrain(form, delays)
    is_known = not any(belongs(name, form.kernel) for name in known.names)
    scales = Scales.of(counts, float(_mean_delay(in_float64(known.template))) if is_known else None)
    model = in_float64(defaults.with_terms(form, counts, scales, covariates))
    check_counts_pair(model, counts)
    held = unconstrain(model, fixed)
    values, free = values_of(held.template), values_of(defaults.centred(model, scales))
    positions = positions_of(held)
    values[positions] = free[positions]
    mapping = Unconstrained(in_float64(unflatten(model, values)), held.names)
    centre = to_real(values[positions], *limits_of(mapping))
    if "alpha" in (fixed or {}):  # kappa's prior is on the cases caused at the busy rate, whatever alpha is held at
        centre += scaling_of(mapping) * np.mean(mapping.template.params.get("alpha", 0.0)) * np.log(scales.busy)
    return RenewalProblem.of(counts, Prior.of(mapping, centre, defaults.prior_widths(mapping), np.float64(scales.busy)))


def climb(problem: RenewalProblem, limit: int, start: np.ndarray | None = None, covariance: Array = None) -> Search:
    """The posterior's mode, perhaps from an earlier estimate."""
    start = problem.start() if start is None else start
    return problem.climb(start, np.ones(len(start), bool), limit, covariance)


def _against_hawkes(
    problem: RenewalProblem, x: np.ndarray, covariance: np.ndarray, limit: int, value: float
) -> tuple[HawkesTest, list[str]]:
    """The ratio of the likelihoods at the two modes. The normal approximation gives the start for the other."""
    held = alphas(problem.mapping)
    along = np.linalg.solve(covariance[np.ix_(held, held)], covariance[held]).T
    found = problem.climb((x - along @ x[held]) * ~held, ~held, limit, covariance - along @ covariance[held])
    unsure = [
        "The search with alpha held at 0 did not converge, so the test against Hawkes may overstate the evidence."
    ]
    test = HawkesTest.of(value, problem.without_priors(found.point), int(held.sum()))
    return test, [] if found.status == Status.CONVERGED else unsure


def _is_added(model: Model, entry: str) -> bool:
    return any(part is not None and belongs(entry, part) for part in (model.transmission, model.reporting))


def _independent(counts: Counts, judged: np.ndarray) -> float:
    """The log-likelihood of independent negative binomial counts at each group's own rate: the null of clustering."""
    cases, widths = np.where(judged, counts.values, 0.0), (np.diff(counts.edges) * judged.T).T
    means = (widths * (cases.sum(axis=0) + 1e-9) / (widths.sum(axis=0) + 1e-300))[judged]
    return independent_log_likelihood(cases[judged], means, np.geomspace(0.01, 1e4, 30))


def _levels(model: Model, period: float) -> dict[str, float]:
    """The noise in the terms that a fit by method="filter" has too."""
    part = model.transmission
    season = np.asarray(term(part, "season", np.zeros((1, 2))))
    angles = 2 * np.pi * np.outer(np.linspace(0, 1, 366), np.arange(1, len(season) + 1))
    drifts = [
        (term(part, f"{name}drift") ** 2, term(part, f"{name}persistence", 1.0)) for name in ("", "slow_", "common_")
    ]
    variance = sum(np.mean(each) for each, _ in drifts)
    return {
        "reporting": float(np.mean(term(model.reporting, "error"))),
        "transmission": float(np.sqrt(variance)),
        "persistence": float(
            sum(np.mean(each * np.exp(-period / time)) for each, time in drifts) / (variance + 1e-300)
        ),
        "stray": float(np.mean(term(model.reporting, "stray"))),
        "season": float(np.expm1(np.max(np.cos(angles) @ season[:, 0] + np.sin(angles) @ season[:, 1]))),
    }


def _last_jump(counts: Counts, check: CountCheck) -> list[str]:
    """Only later reports can tell a backlog from a new outbreak, and the filter leans to the first."""
    cases, expected, pit = (np.ravel(table[-1]) for table in (check.observed, check.expected, check.pit))
    if not (jumped := np.flatnonzero((pit > _UNUSUAL) & (cases > 3 * expected + 10))).size:
        return []
    where = f" in {first_few([counts.groups[k] for k in jumped])}" if counts.groups else ""
    return [
        f"The last count{where} is far above what was expected, and may be taken for a stray report. If it is the "
        "start of an outbreak, R and the forecast are too low."
    ]


def _doubts(fit: Fit, counts: Counts, ratios: dict[str, float]) -> tuple[list[str], list[str]]:
    """The parameters that rest on their priors, and the warnings that are particular to this model."""
    widths, model, lost, found = np.diff(counts.edges), fit.model, [], []
    period, reports = float(np.median(widths)), counts.reported.reshape(len(widths), -1)
    if (reported := int(reports.any(axis=1).sum())) < _FEWEST_REPORTS:
        lost = list(fit.free)
        found.append(f"The parameters rest on their priors: too few periods are reported ({reported}). Add data.")
    elif vague := [
        name for name in ratios if ratios[name] > _VAGUE and (belongs(name, model.kernel) or name == "alpha")
    ]:
        lost = [name for name in vague if name not in fit.unidentified]
        cure = "Add data, or give the known generation_time." if set(lost) - {"alpha"} else "Add data, or fix it."
        found += [f"The data say little about {first_few(lost)}, so the prior decides. {cure}"] * bool(lost)
    if fit.mean_delay < period / 4:
        delays = [name for name in fit.free if belongs(name, model.kernel)]
        lost += delays
        found.append(
            f"The periods are too wide to {'identify' if delays else 'follow'} the delay: they last {period:.3g} "
            f"{counts.time_unit or 'time unit'}s, over four times as long. R is then only rough. Use finer counts."
        )
    fit.details["kernel_error"] = tail = float(_tail(model, term(model.transmission, "lags") * period))
    if tail > _TAIL:
        found.append(f"{tail:.1%} of the delays are cut short at the last lag. Give a Transmission with more lags.")
    if np.max(widths) > _UNEVEN * period or np.min(widths) < period / _UNEVEN:
        found.append(f"The periods differ in length, and the delay is counted as if all lasted {period:.3g}.")
    if counts.groups and (
        silent := [name for name, some in zip(counts.groups, reports.any(axis=0), strict=True) if not some]
    ):
        found.append(f"There is no report from {first_few(silent)}, so all that is said of it comes from the others.")
    return lost, found


def _covariance(basis: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Never wider than the prior in any direction, which is all that is known where the search has not converged."""
    curvatures, axes = np.linalg.eigh(-basis.T @ np.nan_to_num(hessian) @ basis)
    return basis @ axes / np.maximum(curvatures, 0.25) @ (basis @ axes).T


_mean_delay = quickly_compiled(
    lambda model: jnp.nan_to_num(jnp.mean(over_groups(model, lambda one: one.kernel.mean())), posinf=0)
)
_tail = quickly_compiled(lambda model, lag: jnp.max(over_groups(model, lambda one: 1 - one.kernel.cdf(lag))))
