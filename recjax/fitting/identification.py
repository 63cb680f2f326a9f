"""Which parameters the data do not identify, and why: one rule for `fit` on the host and `solve` under a trace."""

from __future__ import annotations

from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import chdtri

from recjax.core import Array
from recjax.core.compiling import array_module, compiled
from recjax.data import Counts, Events
from recjax.data.counts import as_table
from recjax.data.streams import each_alone
from recjax.fitting.binned.objective import FASTEST, FilterObjective
from recjax.fitting.events import scales
from recjax.fitting.events.coupled import group_rates, link_units
from recjax.fitting.objective import Objective
from recjax.fitting.poisson import background_log_likelihood, independent_log_likelihood
from recjax.fitting.priors import entries_named, informed
from recjax.fitting.search import Estimate
from recjax.model import (
    Model,
    area_of,
    belongs,
    flatten,
    in_background,
    is_link,
    limits_of,
    may_vanish,
    member,
    over_groups,
    positions_of,
    unflatten,
    values_at,
    with_values,
)
from recjax.renewal.objective import RenewalObjective

VAGUE = 2.0  # a standard error this large on the log scale makes the 95% interval span a factor of 2,500
_FEW_CASES, _FEW_PERIODS = 5, 3  # for each parameter; the second under the plain filter
_FEWEST_REPORTS = 12  # under the renewal model
_PRIOR_DECIDES = 0.8  # a parameter's standard deviation over its prior's


class Judgement(NamedTuple):
    """After the mean delay, each field marks the free entries that are not identified for one reason."""

    mean_delay: Array
    few_cases: Array
    unclustered: Array
    vague: Array
    few_periods: Array
    wide_periods: Array
    prior_decides: Array

    def unidentified(self) -> Array:
        """For any reason."""
        return reduce(or_, self[1:])


def judged(objective: Objective, found: Estimate, data: Events | Counts) -> Judgement:
    """Of a maximum. On the host, call it with x64 enabled."""
    mapping, xp, size = objective.mapping, array_module((objective, found, data)), len(objective.mapping.names)
    template, x, covariance = mapping.template, found.x[:size], found.covariance[:size, :size]

    def marked(test: Any) -> np.ndarray:
        return np.array([test(name) for name in mapping.names], bool)

    cases = data.total if isinstance(data, Events) else xp.nansum(data.values)
    rate, poisson = _without_clustering(objective, found, data, cases)
    if xp is np:
        values, jacobian = values_at(mapping, x)
    else:
        values, jacobian = jax.jvp(lambda x: flatten(mapping.to_model(x)), (x,), (jnp.ones_like(x),))
        jacobian = jacobian[positions_of(mapping)]
    (of_level, delay), spreads = _level_and_delay(template, values, rate), xp.sqrt(covariance.diagonal())
    errors, of_level = spreads * abs(jacobian), of_level[positions_of(mapping)] * jacobian
    if isinstance(data, Events):
        spreads = spreads * scales.units(mapping, data)
    if template.coupling is None:  # kappa's error depends on the time unit, and that of H does not
        spreads = xp.where(marked("kappa".__eq__), xp.sqrt(abs(of_level @ covariance @ of_level)), spreads)
    elif isinstance(data, Events):  # a link is judged by the share of cases that it may supply
        model = unflatten(template, values)
        units = xp.asarray(flatten(with_values(model, link_units(model, group_rates(model, data)))))
        links = marked(lambda name: may_vanish(template, name))
        spreads = xp.where(links, VAGUE * errors * units[positions_of(mapping)], spreads)

    added = [part for part in (template.transmission, template.reporting) if part and isinstance(data, Counts)]
    own = marked(lambda name: not any(belongs(name, part) for part in added))
    own = own & ~(informed(mapping, objective.priors, VAGUE) & (spreads < VAGUE))
    few, shaping = cases < _FEW_CASES * own.sum(), own & marked(lambda name: not in_background(template, name))
    # Without clustering these parameters vanish from the model, so the usual cut-off is too lenient; use 0.1%.
    needed = xp.asarray(chdtri(np.arange(size + 1).clip(1), 0.001))[shaping.sum()] / 2
    unclustered = shaping & marked(lambda name: name != "kappa" and not is_link(template, name))
    unclustered &= ~few & (found.log_likelihood - poisson < needed)
    # A parameter without limits has no natural scale, so only a flat direction counts against it.
    widest = np.where(entries_named(mapping, "alpha") | np.isfinite(limits_of(mapping)).any(axis=0), VAGUE, 1e4)
    vague = own & ~few & ~unclustered & ~(spreads < widest)

    delays, of_counts = marked(lambda name: belongs(name, template.kernel)), [np.zeros(size, bool)] * 3
    if isinstance(objective, FilterObjective):
        rough = xp.any(delays & (errors > 0.5 * abs(values[positions_of(mapping)])))
        of_counts = _of_filter(objective, found, data, delays, delay / objective.period, rough)
    elif isinstance(objective, RenewalObjective):
        of_counts = _of_renewal(objective, found, data, delays, delay)
    return Judgement(delay, own & few, unclustered, vague, *of_counts)


def _without_clustering(objective: Any, found: Estimate, data: Any, cases: Array) -> tuple[Array, Array]:
    """The typical rate, and the log-likelihood of the null of the test of clustering."""
    xp, template = array_module((objective, found, data)), objective.mapping.template
    if isinstance(data, Events):
        rate = cases / (xp.sum(data.layout.duration) * xp.asarray(area_of(template)))
        return rate, background_log_likelihood(template, data, rate)
    if isinstance(objective, FilterObjective):  # a fast kernel acts as noise
        noisy = (len(found.x) > len(objective.mapping.names)) | (objective.lanes(found.x[None]).pace[0] > 4)
        return objective.rate, background_log_likelihood(template, data, objective.rate, noisy)
    return objective.default.busy, sum(_independent(xp, stream) for stream in each_alone(data))


def _independent(xp: Any, data: Any) -> Array:
    """The log-likelihood of negative binomial counts at each group's own rate, after its first report."""
    (widths, values), later = as_table(data), xp.cumsum(data.reported, axis=data.edges.ndim - 1) > 1
    used = (data.reported & later).reshape(values.shape)
    counts = xp.where(used, values, 0.0)
    means = widths * (counts.sum(axis=0) + 1e-9) / xp.maximum((widths * used).sum(axis=0), widths.min())
    best = independent_log_likelihood(counts, means, used, np.geomspace(0.01, 1e4, 30))
    return xp.where(used.sum() >= _FEWEST_REPORTS, best, -np.inf)


def _of_filter(
    objective: FilterObjective, found: Estimate, counts: Any, delays: np.ndarray, periods: Array, rough: Array
) -> list[Array]:
    """The mean delay lasts so many `periods`. It is `rough` if a kernel's parameter is under two errors from 0."""
    few = counts.reported.sum() < _FEW_PERIODS * len(delays)
    wide = (objective.lanes(found.x[None]).pace[0] > 0.9 * FASTEST) | (periods < 1 / 4) | (rough & (periods < 1 / 2))
    # Far below a period, a cluster of cases cannot be told from noise in a report.
    lost = delays | (entries_named(objective.mapping, "mu", "kappa") & delays.any() & (periods < 1 / 10))
    return [few & (delays | True), lost & wide & ~few, delays & False]


def _of_renewal(
    objective: RenewalObjective, found: Estimate, counts: Any, delays: np.ndarray, delay: Array
) -> list[Array]:
    (widths, values), xp = as_table(counts), array_module((found, counts))
    few = xp.sum(xp.any(values == values, axis=1)) < _FEWEST_REPORTS
    vague = (objective.against_prior(found.covariance) > _PRIOR_DECIDES) & ~few
    vague &= delays | np.array([name == "alpha" for name in objective.mapping.names], bool)
    return [few & (delays | True), delays & (delay < xp.median(widths) / 4), vague]


@compiled
def _level_and_delay(template: Model, values: Array, rate: Array) -> tuple[Array, Array]:
    """The gradient of log H at this rate, and the mean delay."""
    gradient = jax.grad(lambda values: jnp.log(member(unflatten(template, values), 0).productivity(rate)))(values)
    return gradient, jnp.mean(over_groups(unflatten(template, values), lambda one: one.kernel.mean()))
