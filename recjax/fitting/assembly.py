"""From a maximum to a `Fit`, with the warnings that every method shares."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import chdtri

from recjax.core import Array
from recjax.core.compiling import quickly_compiled
from recjax.data import Counts, Events
from recjax.fitting.objective import Objective
from recjax.fitting.optimiser import Status
from recjax.fitting.priors import entries_named, informed
from recjax.fitting.profile import Maximum
from recjax.fitting.result import Fit, HawkesTest
from recjax.fitting.search import Estimate
from recjax.model import (
    Model,
    Unconstrained,
    entries,
    in_background,
    is_link,
    labelled,
    member,
    over_groups,
    positions_of,
    productivities,
    unflatten,
    values_at,
)

# A standard error this large on the log scale makes the 95% interval span a factor of 2,500.
_VAGUE = 2.0
_FEW_CASES_PER_PARAMETER = 5


def assemble(
    objective: Objective,
    found: Estimate,
    data: Events | Counts,
    rate: float,
    poisson: float,
    units: Mapping[str, float] | None = None,
    judged: Sequence[str] | None = None,
    **own: Any,
) -> Fit:
    """The fit that a search has found. Call it with x64 enabled.

    Args:
        rate: The mean number of cases per unit of time and area.
        poisson: The log-likelihood of the background alone.
        units: For each link between groups, the share of cases that a value of 1 stands for.
        judged: The entries that the data ought to identify, if a default prior settles the others.
        own: The fields that only the method knows, such as `background_share`.
    """
    mapping, status, size = objective.mapping, Status(int(found.status)), len(objective.mapping.names)
    x, covariance = found.x[:size], found.covariance[:size, :size]
    values, jacobian = values_at(mapping, x)
    model = unflatten(mapping.template, values)
    model = jax.tree.map(lambda leaf: np.asarray(leaf) if np.ndim(leaf) else float(leaf), model)
    of_level, mean_delay = map(np.asarray, _level_and_delay(mapping.template, values, rate))
    of_level = of_level[positions_of(mapping)] * jacobian
    natural = covariance * np.outer(jacobian, jacobian)
    params = dict(zip(entries(model), values.tolist(), strict=True)) | dict(model.productivity.implied)
    stderr = dict.fromkeys(params, 0.0) | dict(zip(mapping.names, np.sqrt(np.diag(natural)).tolist(), strict=True))
    spreads = dict(zip(mapping.names, np.sqrt(np.diag(covariance)), strict=True))
    spreads |= {name: _VAGUE * stderr[name] * unit for name, unit in (units or {}).items() if name in spreads}
    if "kappa" in spreads and model.coupling is None:  # its error depends on the time unit, and that of H does not
        spreads["kappa"] = np.sqrt(np.abs(of_level @ covariance @ of_level))
    settled = np.array(mapping.names, str)[informed(mapping, objective.priors, _VAGUE)]
    names = mapping.names if judged is None else judged
    spreads = {name: spreads[name] for name in names if not (name in settled and spreads[name] < _VAGUE)}
    unidentified, warnings = _unidentified(model, spreads, data.total, found.log_likelihood - poisson, data.groups)
    if status != Status.CONVERGED:
        warnings.insert(0, status.message)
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
        mean_delay=float(mean_delay),
        converged=status == Status.CONVERGED,
        unidentified=unidentified,
        warnings=tuple(warnings),
        n_events=data.total,
        log_likelihood=float(found.log_likelihood),
        n_parameters=len(found.x),
        hawkes_test=_hawkes_test(mapping, found),
        data=data,
        maximum=Maximum(objective, found),
        **own,
    )


def _hawkes_test(mapping: Unconstrained, found: Estimate) -> HawkesTest | None:
    """The ratio of the likelihoods at the two maxima, shrunk by as much as a sandwich raised the variance of alpha."""
    if not np.isfinite(found.null_log_likelihood):
        return None
    alphas, null = np.flatnonzero(entries_named(mapping, "alpha")), float(found.null_log_likelihood)
    gain = (found.log_likelihood - null) / found.inflation[alphas].max()
    return HawkesTest.of(float(gain), 0.0, len(alphas))._replace(hawkes_log_likelihood=null)


@quickly_compiled
def _level_and_delay(template: Model, values: Array, rate: Array) -> tuple[Array, Array]:
    """The gradient of log H at this rate, and the mean delay."""
    gradient = jax.grad(lambda values: jnp.log(member(unflatten(template, values), 0).productivity(rate)))(values)
    return gradient, jnp.mean(over_groups(unflatten(template, values), lambda one: one.kernel.mean()))


def _unidentified(
    model: Model, spreads: dict[str, float], n_events: int, gain_over_poisson: float, groups: Sequence[str] | None
) -> tuple[tuple[str, ...], list[str]]:
    names, declared, warnings = list(spreads), entries(model), []

    def subject(names: list[str]) -> str:
        labels = labelled(model, names, groups)
        labels = labels if len(labels) <= 8 else [*labels[:6], f"{len(labels) - 6:,} more"]
        return f"{labels[0]} is" if len(labels) == 1 else f"{', '.join(labels[:-1])} and {labels[-1]} are"

    if n_events < _FEW_CASES_PER_PARAMETER * len(names):
        cases = f"{n_events} case{'s are' if n_events != 1 else ' is'}"
        return tuple(names), [f"{subject(names)} not identified: {cases} too few. Add data or fix parameters."]
    shaping = [name for name in names if not in_background(model, name)]
    lost = [name for name in shaping if name != "kappa" and not is_link(model, name)]
    # Without clustering these parameters vanish from the model, so the usual cut-off is too lenient; use 0.1%.
    if lost and 2 * gain_over_poisson < chdtri(len(shaping), 0.001):
        warnings.append(
            f"{subject(lost)} not identified: the data show no clustering. "
            f"Fix {'it' if len(lost) == 1 else 'them'} or fit a Poisson model."
        )
    else:
        lost = []
    # A parameter without limits has no natural scale, so only a flat direction counts against it.
    scaled = {name for name in names if name.partition("[")[0] == "alpha" or np.isfinite(declared[name][:2]).any()}
    vague = [name for name in names if name not in lost and not spreads[name] < (_VAGUE if name in scaled else 1e4)]
    if vague:
        warnings.append(
            f"{subject(vague)} not identified: the likelihood is nearly flat there, or highest at the edge of the "
            f"range. Fix {'it' if len(vague) == 1 else 'one of them'} or add data."
        )
    return tuple(name for name in names if name in lost + vague), warnings
