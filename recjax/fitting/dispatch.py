"""The front door for fitting."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from recjax.core import devices, is_traced, whole
from recjax.data import Counts, Events, Sequences, one_data_set
from recjax.engine.host import counts_on_host
from recjax.engine.validation import check_counts_pair
from recjax.errors import InputError, warn
from recjax.fitting import progress
from recjax.fitting.counts import fit_counts
from recjax.fitting.events.defaults import default_model
from recjax.fitting.events.fit import fit_events
from recjax.fitting.objective import Options
from recjax.fitting.result import Fit
from recjax.fitting.search import iteration_limit
from recjax.fitting.spread import fit_spread
from recjax.model import Model, belongs

_DRAWS = 5
_MOST_STACKED = 2**22  # rows, up to which the data of a fit to a list are a stack
_SHORT_DELAY = 2.0  # periods of a line list


@devices.steered
def fit(
    data: Events | Counts | Sequence[Events] | Sequence[Counts],
    model: Model | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    integral: Literal["exact", "paper"] = "exact",
    optimizer: Any = None,
    max_iterations: int | None = None,
    method: Literal["renewal", "filter", "spread"] | None = None,
    overdispersion: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
    generation_time: tuple[float, float] | None = None,
    covariates: ArrayLike | None = None,
    precision: float | None = None,
    priors: Mapping[str, Any] | None = None,
    errors: Literal["hessian", "sandwich"] | None = None,
    reporting_delay: tuple[float, float] | None = None,
    incubation: tuple[float, float] | None = None,
) -> Fit:
    """Fit a model by maximum likelihood, or with priors by MAP, in float64 whatever JAX is set to.

    Starts come from the data, so any time unit will do. Anything doubtful is in `fit.warnings`, and is also raised as
    a `RecjaxWarning`. For use under `jit` or `vmap`, see `recjax.solve`.

    Args:
        data: Events or counts; or a list of independent series of either, which then share all parameters.
        model: The form to fit; its values are one more start. By default the recursive model with alpha free,
            coupled if the data have groups.
        fixed: Parameters to hold, with their values, such as `{"alpha": 1.0}`.
        integral: As in `recjax.log_likelihood`.
        optimizer: An optax optimiser to use instead of trust-region Newton steps.
        max_iterations: From each start. By default 200, or 5,000 with `optimizer`.
        method: For counts. "renewal" has groups, changing transmission, noise in reports and weak priors. "filter" is
            the continuous-time model of one series. The default is "renewal" for even periods. "spread" is the
            paper's method: it places cases at random in their periods, reads unreported as zero, and is biased.
        overdispersion: For counts: whether to fit noise in reports and in transmission. By default the renewal
            model does, and the filter if they demand it.
        draws, seed: For "spread": how many random spreads to average over, by default 5, and the first one's seed.
        generation_time: For counts: its known mean and standard deviation, which replace the kernel by a gamma law.
        covariates: For counts: what may change transmission, such as a control measure, of shape (periods, k) or
            (periods, groups, k). Further rows are for the periods to be forecast.
        precision: The length to which locations are known. Events at an earlier one's place are moved at random by up
            to half of it. By default it comes from the spacing of such places, and 0 moves none.
        priors: By parameter, in place of any default: `(median, standard deviation)` of a normal prior on the
            unconstrained scale, such as the log; or the parameter's own distribution, as an object with `log_prob`
            or a JAX function that gives its log density.
        errors: For event times: "sandwich" errors, which allow for a model that is wrong, in place of the Hessian's.
        reporting_delay: For counts that are dated by onset or the like: the known mean and standard deviation of the
            time until a case is reported. It replaces the delay that is otherwise learned from `counts.reports`.
        incubation: For counts: the known mean and standard deviation of the time from infection to the date by which
            a case is counted, be that its onset or its report. R and scenarios are then dated by infection.

    >>> import jax, recjax as rj
    >>> events = rj.simulate(jax.random.key(0), rj.recursive(mu=0.4, kappa=2.0, beta=1.0, alpha=1.0), end=5000.0)
    >>> result = fit(events)
    >>> result.converged, round(result.params["alpha"])
    (True, 1)
    """
    if is_traced((data, model, fixed, priors)):
        raise InputError("recjax.fit runs on the host. Under jit, vmap or grad, use recjax.solve.")
    given, data, limit = data, one_data_set(data), iteration_limit(max_iterations, optimizer)
    of_search = integral, optimizer, limit, errors
    options = Options(
        fixed, priors, method, overdispersion, generation_time, covariates, *of_search, reporting_delay, incubation
    )
    check_options(data, options)
    if draws is not None and method != "spread":
        raise InputError('draws is for method="spread", which alone places cases at random. Leave it out.')
    if precision is not None and (isinstance(data, Counts) or (model or default_model(data)).space is None):
        raise InputError("precision is for a model in space, and this one has none. Leave it out.")
    with jax.enable_x64(True), progress.fitting():
        if isinstance(data, Counts) and method != "spread":
            result = fit_counts(counts_on_host(data), model, options)
        else:
            form = default_model(data) if model is None else model
            fit_times = partial(fit_events, model=form, options=options, precision=precision)
            if isinstance(data, Events):
                result = fit_times(data)
            else:
                check_counts_pair(form, data)
                spreads = _DRAWS if draws is None else whole(draws, "draws", 1)
                result = fit_spread(counts_on_host(data), fit_times, spreads, whole(seed, "seed", 0))
    found = [*result.warnings, *_line_list_warnings(result, data)]
    if isinstance(kept := result.data, Sequences) and not isinstance(given, Sequences):
        kept = kept.stack() if len(kept) * kept.tiers[0][1] <= _MOST_STACKED else kept
    result = dataclasses.replace(result, warnings=tuple(found), data=kept)
    for message in result.warnings:
        warn(message)
    return result


def _line_list_warnings(result: Fit, data: Events | Counts) -> list[str]:
    """Cases that are reported together look like a short delay, and no residual check can tell the two apart."""
    if isinstance(data, Events):
        period = data.resolution
    else:
        period = float(np.median(np.diff(data.edges))) if data.line_list else None
    free = any(belongs(name, result.model.kernel) for name in result.free)
    if period is None or not free or not result.mean_delay < _SHORT_DELAY * period:
        return []
    unit = data.time_unit or "time unit"
    delay, length = (f"{value:.3g} {unit}{'s' * (f'{value:.3g}' != '1')}" for value in (result.mean_delay, period))
    return [
        f"The fitted delay, {delay}, is shorter than two of this line list's periods of {length}. Cases that are "
        "reported in batches, or that share an exposure, give such a delay whatever the disease's own. Compare it with "
        "the known serial interval, and fix the kernel at that if they differ."
    ]


def check_options(data: Events | Counts, options: Options) -> None:
    """Refuse those that do not apply to the data, or to each other."""
    method, overdispersion = options.method, options.overdispersion
    if isinstance(data, Events) or method == "spread":
        if options.generation_time is not None or options.covariates is not None:
            raise InputError('generation_time and covariates are for Counts, without method="spread". Leave them out.')
        late = (
            options.reporting_delay,
            options.incubation,
            *(getattr(data, name, None) for name in ("reports", "imported", "further")),
        )
        if any(given is not None for given in late):
            raise InputError(
                'Late reports, imported cases, streams and incubation are for Counts, without method="spread". '
                "Leave them out."
            )
    elif options.integral != "exact" or options.optimizer is not None:
        raise InputError('integral and optimizer are for exact times. Leave them out, or add method="spread".')
    if options.errors not in (None, "hessian", "sandwich"):
        raise InputError(f'errors must be "hessian" or "sandwich"; got {options.errors!r}.')
    if options.errors is not None and (isinstance(data, Counts) or options.integral != "exact"):
        raise InputError("errors is for event times, under the exact integral. Leave it out.")
    if method not in (None, "renewal", "filter", "spread"):
        raise InputError(f'method must be "renewal", "filter" or "spread"; got {method!r}.')
    if overdispersion not in (None, True, False):
        raise InputError(f"overdispersion must be True, False or None; got {overdispersion!r}.")
    if isinstance(data, Events):
        if method is not None or overdispersion:
            raise InputError("method and overdispersion are for Counts, and these are Events. Leave them out.")
    elif not is_traced(data) and not data.total:
        raise InputError("No case is reported in the window, so nothing can be fitted. Check the data and the window.")
    elif method == "spread" and overdispersion:
        raise InputError('method="spread" has no overdispersion. Leave out one of the two.')
