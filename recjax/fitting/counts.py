"""Which likelihood counts get. The arguments alone decide, so `recjax.fit` and `recjax.solve` choose alike."""

from collections.abc import Mapping

import numpy as np

from recjax.core import is_traced
from recjax.data import Counts
from recjax.engine.host import counts_on_host, in_float64
from recjax.engine.validation import check_model, is_plain
from recjax.errors import InputError
from recjax.fitting.binned.fit import fit_filter
from recjax.fitting.binned.objective import filter_objective
from recjax.fitting.objective import Objective, Options
from recjax.fitting.result import Fit
from recjax.model import Model, recursive
from recjax.model.variation import Reporting, Transmission, gamma_delay
from recjax.renewal.doubts import odd_periods
from recjax.renewal.fit import fit_renewal
from recjax.renewal.objective import renewal_objective

_ODD_SHARE = 0.1  # of the time; a short last week or one gap at a holiday stays below it in half a year of weeks


def count_objective(counts: Counts, model: Model | None, options: Options) -> Objective:
    """For `recjax.solve` and `recjax.posterior`."""
    counts = counts if is_traced(counts) else counts_on_host(counts)
    form, options = _settled(counts, model, options)
    if options.method == "renewal":
        return renewal_objective(counts, form, options)
    objective = filter_objective(counts, form, options)
    return objective.with_noise(counts) if options.overdispersion else objective


def fit_counts(
    counts: Counts, model: Model | None, options: Options, earlier: Fit | None = None, test: bool = True
) -> Fit:
    """For `recjax.fit`. `earlier` and `test` are as in `fit_renewal`. Enable x64 first."""
    form, options = _settled(counts, model, options)
    if options.method == "renewal":
        return fit_renewal(counts, form, options, earlier, test)
    return fit_filter(counts, form, options, test)


def _settled(counts: Counts, model: Model | None, options: Options) -> tuple[Model, Options]:
    """With the generation time in the kernel, and with a method."""
    form = recursive(1.0, 1.0, 1.0, 1.0) if model is None else model
    fixed, priors, method, overdispersion = options[:4]
    check_model(form)
    if options.generation_time is not None:
        form = form._replace(kernel=gamma_delay(options.generation_time, "generation_time"))
        fixed = {name: getattr(form.kernel, name) for name in ("shape", "beta")} | dict(fixed or {})
    named = {str(name).partition("[")[0] for given in (fixed, priors) if isinstance(given, Mapping) for name in given}
    added = [name for name in ("covariates", "reporting_delay", "incubation") if getattr(options, name) is not None]
    plain = is_plain(form, counts) and not added and named <= {*form.params, "alpha"}
    if method is None and _are_uneven(counts):
        if not plain or options.generation_time is not None:
            raise InputError(
                "The periods differ in length, and the renewal model would count the delay as if they did not, which "
                'biases R. Add the counts up to periods of one length, or accept that with method="renewal".'
            )
        method = "filter"
    elif method is None and plain and overdispersion is False:
        method = "filter"
    elif method is None:
        method = "renewal"
    if method == "filter" and added:
        what = added[0].replace("covariates", "covariates of transmission")
        raise InputError(f'method="filter" has no {what}. Leave out one of the two.')
    if method == "renewal" and overdispersion is False:
        form = form._replace(transmission=form.transmission or Transmission(), reporting=form.reporting or Reporting())
    return form if is_traced(form) else in_float64(form), options._replace(fixed=fixed, method=method)


def _are_uneven(counts: Counts) -> bool:
    """Whether much of the time lies in periods far from the usual length. Traced periods are taken as even."""
    if is_traced(counts.edges):
        return False
    widths = np.diff(counts.edges)
    return bool(np.sum(widths * odd_periods(counts)) > _ODD_SHARE * np.sum(widths))
