"""From a maximum to a `Fit`, with the warnings that every method shares."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from recjax.data import Counts, Events
from recjax.fitting.doubts import Doubt
from recjax.fitting.identification import Judgement
from recjax.fitting.objective import Objective
from recjax.fitting.optimiser import Status
from recjax.fitting.priors import entries_named
from recjax.fitting.profile import Maximum
from recjax.fitting.result import Fit, HawkesTest
from recjax.fitting.search import Estimate, likelihood_ratio
from recjax.model import Model, Unconstrained, entries, labelled, productivities, unflatten, values_at

_FLAT = "the likelihood is nearly flat there, or highest at the edge of the range. Fix {} or add data."


def assemble(objective: Objective, found: Estimate, data: Events | Counts, judgement: Judgement, **own: Any) -> Fit:
    """The fit that a search has found. `own` are the fields that only its method knows, such as `background_share`."""
    mapping, status, size = objective.mapping, Status(int(found.status)), len(objective.mapping.names)
    x, covariance = found.x[:size], found.covariance[:size, :size]
    values, jacobian = values_at(mapping, x)
    model = unflatten(mapping.template, values)
    model = jax.tree.map(lambda leaf: np.asarray(leaf) if np.ndim(leaf) else float(leaf), model)
    natural = covariance * np.outer(jacobian, jacobian)
    params = dict(zip(entries(model), values.tolist(), strict=True)) | dict(model.productivity.implied)
    stderr = dict.fromkeys(params, 0.0) | dict(zip(mapping.names, np.sqrt(np.diag(natural)).tolist(), strict=True))
    warnings = _not_identified(model, mapping.names, judgement, data.total, data.groups)
    if status == Status.NOT_FINITE:
        warnings = [Doubt.NOT_CONVERGED.as_said(status.message)]
    elif status != Status.CONVERGED:
        warnings.insert(0, Doubt.NOT_CONVERGED.as_said(status.message))
    elif found.null_status != Status.CONVERGED:
        warnings.append(
            "The search with alpha held at 0 did not converge, so the test against Hawkes may overstate the evidence."
            if np.isfinite(found.null_log_likelihood)
            else "The test against Hawkes is left out, since the priors or the data rule out alpha = 0."
        )
    if type(model.productivity) is productivities.Constant and model.marks is model.transmission is None:
        links = np.nan_to_num(1.0 if model.coupling is None else model.coupling.matrix())
        if np.abs(np.linalg.eigvals(np.atleast_2d(links))).max() * model.productivity.kappa >= 1:
            subject = "kappa" if model.coupling is None else "The coupling's spectral radius"
            warnings.append(
                f"{subject} is 1 or more, so this Hawkes model grows without limit. Long simulations will explode."
            )
    own["groups"] = data.groups if model.coupling is not None else None
    own |= {name: getattr(data, name, None) for name in ("time_unit", "origin", "space_unit", "centre")}
    own["details"]["iterations"] = int(found.iterations)
    if objective.priors:
        own["details"]["priors"] = [*objective.priors]
    return Fit(
        model=model,
        params=params,
        stderr=stderr,
        free=mapping.names,
        covariance=natural,
        mean_delay=float(judgement.mean_delay),
        converged=status == Status.CONVERGED,
        unidentified=marked(mapping.names, judgement.unidentified()),
        warnings=tuple(warnings),
        n_events=data.total,
        log_likelihood=float(found.log_likelihood),
        n_parameters=len(found.x),
        hawkes_test=_hawkes_test(mapping, found),
        data=data,
        maximum=Maximum(objective, found),
        **own,
    )


def marked(names: Sequence[str], mask: np.ndarray) -> tuple[str, ...]:
    """The names at which a mask is true."""
    return tuple(name for name, chosen in zip(names, mask, strict=True) if chosen)


def _hawkes_test(mapping: Unconstrained, found: Estimate) -> HawkesTest | None:
    if not np.isfinite(found.null_log_likelihood):
        return None
    test = HawkesTest.of(float(likelihood_ratio(mapping, found)) / 2, 0.0, entries_named(mapping, "alpha").sum())
    return test._replace(hawkes_log_likelihood=float(found.null_log_likelihood))


def _not_identified(model: Model, names: Any, judgement: Judgement, cases: int, groups: Any) -> list[str]:
    found: list[str] = []
    too_few = f"{cases} case{'s are' if cases != 1 else ' is'} too few. Add data or fix parameters."
    for mask, reason, several in [
        (judgement.few_cases, too_few, ""),
        (judgement.unclustered, "the data show no clustering. Fix {} or fit a Poisson model.", "them"),
        (judgement.vague, _FLAT, "one of them"),
    ]:
        if labels := labelled(model, list(marked(names, mask)), groups):
            labels = labels if len(labels) <= 8 else [*labels[:6], f"{len(labels) - 6:,} more"]
            subject = f"{labels[0]} is" if len(labels) == 1 else f"{', '.join(labels[:-1])} and {labels[-1]} are"
            reason = reason.format("it" if len(labels) == 1 else several)
            found.append(Doubt.NOT_IDENTIFIED.as_said(f"{subject} not identified: {reason}"))
    return found
