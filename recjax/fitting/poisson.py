"""The likelihood without any excitation, which is the null of the test of clustering."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln, xlogy

from recjax.core import Array
from recjax.data import Counts, Events, unlabelled
from recjax.engine.background import background_mass, background_rate
from recjax.engine.validation import over_series
from recjax.fitting import starts
from recjax.fitting.events.coupled import group_cases
from recjax.fitting.objective import NEWTON_ITERATIONS, Objective
from recjax.fitting.optimiser import newton
from recjax.model import Model, Unconstrained, entries, has_zones, in_background, with_values
from recjax.model.backgrounds import Constant


def background_log_likelihood(model: Model, data: Events | Counts, rate: float, noisy: bool = False) -> float:
    """The maximum with the whole background free. `rate` is the mean rate. Call it with x64 enabled.

    `noisy` counts are negative binomial about the same means, so that noise alone does not pass for clustering.
    """
    rates, value = rate, data.total * (np.log(rate) - 1)
    if isinstance(data, Events) and model.coupling is not None:
        cases = np.asarray(group_cases(model, data))
        shares = np.maximum(cases, 1e-9) / data.total if np.ndim(model.params["mu"]) else np.float64(1 / len(cases))
        rates, value = rate * shares, value + np.sum(cases * np.log(shares))
    model = with_values(model, {"mu": rates})
    uneven = model.pattern is not None or getattr(model.space, "background", None) is not None or has_zones(model)
    if uneven or type(model.background) is not Constant:
        mapping = Unconstrained(model, tuple(name for name in entries(model) if in_background(model, name)))
        model, value = _maximum(_BackgroundOnly(mapping, unlabelled(data), {}), rate)
    if isinstance(data, Events):
        return float(value)
    means = np.asarray(model.background.integral(data.edges[..., :-1], np.diff(data.edges)))[data.reported]
    cases = data.values[data.reported]
    spread = independent_log_likelihood(cases, means, np.geomspace(0.05, 1e4, 60)) if noisy else -np.inf
    return float(max(np.sum(xlogy(cases, means) - means - gammaln(cases + 1)), spread))


def independent_log_likelihood(cases: np.ndarray, means: np.ndarray, sizes: np.ndarray) -> float:
    """Of negative binomial counts, at the best of these sizes."""
    sizes = sizes[:, None]
    ways = gammaln(cases + sizes) - gammaln(sizes) - gammaln(cases + 1)
    return float(np.sum(ways + xlogy(cases, means / (sizes + means)) - sizes * np.log1p(means / sizes), axis=1).max())


class _BackgroundOnly(Objective):
    """For counts, the value is less that of means equal to the counts, which keeps it small."""

    located: Array = None

    def log_likelihood(self, x: Array) -> Array:
        model, data = self.mapping.to_model(x), self.data
        if isinstance(data, Counts):
            means = model.background.integral(data.edges[..., :-1], jnp.diff(data.edges))
            cases = jnp.nan_to_num(data.values)
            terms = cases * jnp.log(jnp.where(cases > 0, means, 1.0) / jnp.maximum(cases, 1.0)) + cases - means
            return jnp.where(data.reported, terms, 0.0).sum()

        def one(series: Events, located: Array) -> Array:
            logs = jnp.log(background_rate(model, series.times, series.locations, series.group, located))
            mass = background_mass(model, series.start, series.layout.duration).sum()
            return jnp.where(jnp.arange(len(logs)) < series.count, logs, 0.0).sum() - mass

        return over_series(one, data, self.located).sum()


@jax.jit
def _maximum(objective: _BackgroundOnly, rate: Array) -> tuple[Model, Array]:
    mapping, data = objective.mapping, objective.data
    start, pattern, basis = mapping.to_vector(), mapping.template.pattern, jnp.eye(len(mapping.names))
    if mapping.template.coupling is None:
        basis = starts.basis(mapping, start, rate, jnp.min(data.start), jnp.max(data.end - data.start))
    size = jnp.nansum(data.values if isinstance(data, Counts) else data.count)
    objective = objective._replace(basis=basis, size=size, located=pattern and pattern.locate(data.locations))
    point = newton(objective, objective.unvisited(start), np.ones(len(start), bool), NEWTON_ITERATIONS).point
    return mapping.to_model(point.x), point.value
