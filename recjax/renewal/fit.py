"""Fitting counts by the renewal model, on the host."""

import dataclasses

import numpy as np

from recjax.data import Counts
from recjax.engine.host import model_at
from recjax.fitting import progress
from recjax.fitting.assembly import assemble
from recjax.fitting.count_residuals import from_renewal
from recjax.fitting.identification import judged
from recjax.fitting.objective import Options
from recjax.fitting.result import Fit
from recjax.fitting.search import search
from recjax.model import Model
from recjax.model.variation import term
from recjax.renewal.doubts import doubts, kernel_tail
from recjax.renewal.draws import resampled
from recjax.renewal.latent import OF_TRANSMISSION
from recjax.renewal.objective import renewal_objective


def fit_renewal(counts: Counts, form: Model, options: Options, earlier: Fit | None = None, test: bool = True) -> Fit:
    """The MAP estimate, and draws from the posterior. Call it with x64 enabled.

    Args:
        earlier: A fit to nearly the same counts, from which to start.
        test: Whether to test against Hawkes.
    """
    progress.stage("renewal model")
    objective = renewal_objective(counts, form, options)
    names = objective.mapping.names
    guess = None
    if earlier is not None and earlier.converged and earlier.method == "renewal" and earlier.free == names:
        objective = objective._replace(starts=np.array([earlier.details["vector"]]))
        guess = -np.linalg.inv(np.reshape(earlier.details["vector_covariance"], (len(names),) * 2))
    found = search(objective, options.limit, test=test, guess=guess)
    model = model_at(objective.mapping, found.x)
    check, background_share = from_renewal(counts, model, 0, objective.predicted(found.x))
    scored = np.isfinite(check.pit)
    judgement = judged(objective, found, counts)
    period = float(np.median(np.diff(counts.edges)))
    details = {
        "overdispersion": _levels(model, period),
        "effective_parameters": float(np.sum(1 - np.minimum(objective.against_prior(found.covariance), 1) ** 2)),
        "began_under_way": True,
        "power": objective.power,
        "kernel_error": kernel_tail(model, period),
        "vector": found.x.tolist(),
        "vector_covariance": found.covariance.tolist(),
        "draws": resampled(objective, found).tolist(),
    }
    fit = assemble(
        objective,
        found,
        counts,
        judgement,
        method="renewal",
        integral_ratio=float(check.expected[scored].sum() / max(check.observed[scored].sum(), 1)),
        background_share=background_share,
        details=details | _names(counts) | ({} if counts.reports is None else {"late_reports": True}),
    )
    return dataclasses.replace(fit, warnings=(*fit.warnings, *doubts(fit, counts, judgement, check)))


def _names(counts: Counts) -> dict[str, list[str]]:
    if not counts.streams:
        return {}
    each = zip(counts.streams[1:], counts.further or (), strict=True)
    return {"streams": list(counts.streams), "proportions": [name for name, stream in each if stream.proportion]}


def _levels(model: Model, period: float) -> dict[str, float]:
    """The noise in the terms that a fit by method="filter" has too."""
    part = model.transmission
    season = np.asarray(term(part, "season", np.zeros((1, 2))))
    angles = 2 * np.pi * np.outer(np.linspace(0, 1, 366), np.arange(1, len(season) + 1))
    variance = 0.0
    lasting = 0.0
    for name in OF_TRANSMISSION:
        each = term(part, name) ** 2
        variance += np.mean(each)
        lasting += np.mean(each * np.exp(-period / term(part, name.replace("drift", "persistence"), 1.0)))
    return {
        "reporting": float(np.mean(term(model.reporting, "error"))),
        "transmission": float(np.sqrt(variance)),
        "persistence": float(lasting / (variance + 1e-300)),
        "stray": float(np.mean(term(model.reporting, "stray"))),
        "season": float(np.expm1(np.max(np.cos(angles) @ season[:, 0] + np.sin(angles) @ season[:, 1]))),
    }
