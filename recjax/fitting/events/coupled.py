"""The objective of grouped events, in coordinates that suit a coupling.

A link between groups is often 0, which the logarithm never reaches. So the search moves the square root of each link's
*share*: the part of the target's cases that it would supply at the groups' mean rates. Zero is then an ordinary point,
and neither the unit of time nor alpha changes the scale. Errors come from the Hessian in the shares themselves.
Each group's own background is treated as one more link.
"""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.core import Array, static
from recjax.core.compiling import compiled
from recjax.data import Events, live_rows
from recjax.engine.likelihood import log_likelihood
from recjax.fitting import hessians, starts
from recjax.fitting.events import scales
from recjax.fitting.events.objective import EventObjective
from recjax.fitting.hessians import Point
from recjax.fitting.objective import Method, dot
from recjax.fitting.priors import log_prior
from recjax.model import (
    Model,
    area_of,
    couplings,
    flatten,
    group_count,
    is_link,
    may_vanish,
    member,
    over_groups,
    positions_of,
    scalars_of,
    unflatten,
    with_values,
)

_COSTLY = 2**20  # rows times parameters times groups
_SCREENED = 2**14  # rows of a costly series on which its starts are ranked
_OWN = 0.75  # of the transmission at a start, which stays within a group
_FLOOR = 1e-8  # standard errors; a link of 0 is reported as this, so that it has a logarithm


class CoupledObjective(EventObjective):
    """The vector is that of `mapping`, except that with `roots` the links are the roots of their shares."""

    roots: bool = static(True)

    def log_likelihood(self, x: Array) -> Array:
        return self._likelihood(self._shares(x))

    def log_prior(self, x: Array) -> Array:
        return self._prior(self._shares(x))

    def to_model(self, x: Array) -> Model:
        return self._model(self._shares(x))

    def unconstrained(self) -> Self:
        return self._replace(roots=False, basis=None, starts=None, size=None, poisson=None)

    def method(self) -> Method:
        size, groups = len(self.mapping.names), group_count(self.mapping.template)
        if size > 16 and size * self.data.times.size * groups > _COSTLY:
            return Method(tolerance=1e-3, bfgs_steps=10)  # 0.03 standard errors, over all parameters together
        return Method(tolerance=1e-8)

    def values(self, vectors: Array) -> Array:
        """On the first rows of a long series, where a start with a long memory costs little."""
        long = self.method().bfgs_steps and not np.ndim(self.data.count) and len(self.data.times) > 2 * _SCREENED
        return self._on_first_rows(vectors) if long else super().values(vectors)

    @partial(compiled, vectorised=True)
    def point(self, x: Array, near: Point) -> Point:
        found = hessians.automatic(lambda at: self._likelihood(at) + self._prior(at), self._shares(x))
        value, gradient, hessian = found[1:4]
        first, second = jnp.where(self._links(), 2 * x, 1.0), jnp.where(self._links(), 2 * gradient, 0.0)
        # At a link of 0 the likelihood falls with a gradient g. A curvature of g² gives the interval that this implies.
        natural = hessian - jnp.diag(jnp.where(self._links(), gradient**2, 0.0))
        return Point(x, value, first * gradient, hessian * jnp.outer(first, first) + jnp.diag(second), natural)

    def unvisited(self, x: Array) -> Point:
        blank = super().unvisited(x)
        return blank._replace(natural=blank.hessian)

    def steps(self) -> Array:
        return jnp.diag(jnp.where(self._links(), 0.2, 1 / scales.units(self.mapping, self.data)))

    def matched(self, alpha: Array, ratio: Array, delay: Array, spread: Array) -> Model:
        model, rates = self.neutral(alpha), group_rates(self.mapping.template, self.data)
        given, size = model.params, len(rates)
        pooled = starts.matched(member(model, 0), rates.mean(), ratio, delay, spread).params
        values = {name: pooled[name] + 0 * given[name] for name in scalars_of(model)}
        values |= {"mu": (1 - ratio) * rates} if np.ndim(given["mu"]) else {}
        start = with_values(model, pooled | {name: given[name] for name in given if is_link(model, name)} | values)
        shares: dict[str, Array] = {"kappa": _OWN, "spill": 1 - _OWN}
        if isinstance(model.coupling, couplings.Matrix):
            shares = {"kappa": _OWN * np.eye(size) + (1 - _OWN) / size}
        units = link_units(start, rates)
        return with_values(start, {name: ratio * shares.get(name, 0.5) / units[name] for name in units if name != "mu"})

    def vector_of(self, model: Model) -> Array:
        return jnp.where(self._links(), jnp.sqrt(self._shares_of(model).clip(1e-4)), self.mapping.to_vector(model))

    @compiled
    def estimate(self, point: Point) -> tuple[Array, Array, Array]:
        shares, links = self._shares(point.x), self._links()
        jacobian, values = jax.jacfwd(self._linear)(shares), self._linear(shares)
        covariance = dot(jacobian, dot(self.covariance(point.natural), jacobian.T))
        unit = jnp.minimum(jnp.sqrt(jnp.diagonal(covariance)), jnp.diagonal(jacobian))
        sizes = jnp.where(links, jnp.maximum(values, _FLOOR * unit), 1.0)
        x = jnp.where(links, jnp.log(sizes), values)
        return x, self.unless_spike(x, covariance / jnp.outer(sizes, sizes)), jnp.ones_like(unit)

    @partial(compiled, vectorised=True)
    def _on_first_rows(self, vectors: Array) -> Array:
        events = self.data
        head = jax.tree.map(
            lambda leaf: leaf[:_SCREENED] if np.ndim(leaf) else leaf,
            events._replace(history=None, layout=events.layout._replace(lanes=None)),
        )
        layout = head.layout._replace(duration=head.layout.elapsed[-1], tail=0 * head.layout.tail)
        head = head._replace(count=jnp.minimum(head.count, _SCREENED), layout=layout, history=events.history)
        return lax.map(lambda x: log_likelihood(self.to_model(x), head, method="scan"), vectors)

    def _links(self) -> np.ndarray:
        return np.array([self.roots and may_vanish(self.mapping.template, name) for name in self.mapping.names], bool)

    def _shares(self, x: Array) -> Array:
        return jnp.where(self._links(), x**2, x)

    def _linear(self, shares: Array) -> Array:
        """The unconstrained vector, but with the links themselves in place of their logs."""
        return jnp.where(self._links(), flatten(self._model(shares))[positions_of(self.mapping)], shares)

    def _likelihood(self, shares: Array) -> Array:
        return log_likelihood(self._model(shares), self.data, integral=self.integral, method="scan")

    def _prior(self, shares: Array) -> Array:
        total, model, links = jnp.zeros(()), self._model(shares), self._links()
        if self.priors:
            logs = jnp.log(jnp.where(links, jnp.maximum(self._linear(shares), 1e-30), 1.0))
            total += log_prior(self.mapping, self.priors, jnp.where(links, logs, shares))
        if sparsity := getattr(model.coupling, "sparsity", 0.0):
            between = [name.startswith("kappa") and len(set(name[6:-1].split(","))) == 2 for name in self.mapping.names]
            total -= sparsity * jnp.sum(self._shares_of(model) * np.array(between))
        return total

    def _shares_of(self, model: Model) -> Array:
        return flatten(model)[positions_of(self.mapping)] * self._units(model)

    def _units(self, model: Model) -> Array:
        units = link_units(model, group_rates(model, self.data))
        return flatten(with_values(model, units))[positions_of(self.mapping)]

    def _model(self, shares: Array) -> Model:
        links = self._links()
        model = self.mapping.to_model(jnp.where(links, 0.0, shares))
        values = shares[links] / self._units(model)[links]
        return unflatten(model, flatten(model).at[positions_of(self.mapping)[links]].set(values))


def group_cases(model: Model, events: Events) -> Array:
    """The number of events in each group, over all series."""
    return jax.ops.segment_sum(
        jnp.ravel(live_rows(events)).astype(float), jnp.asarray(events.group).ravel(), group_count(model)
    )


def group_rates(model: Model, events: Events) -> Array:
    """Each group's cases per unit of time and area. An empty one is given half a case."""
    return jnp.maximum(group_cases(model, events), 0.5) / (jnp.sum(events.layout.duration) * area_of(model))


def link_units(model: Model, rates: Array) -> dict[str, Array]:
    """For each parameter that may vanish, the share that a value of 1 stands for."""
    offspring = over_groups(model, lambda one, rate: one.productivity(rate), rates) + jnp.finfo(rates.dtype).tiny
    by_shape = {rates.shape: offspring, rates.shape * 2: (offspring * rates)[:, None] / rates}
    typical = jnp.sum(offspring * rates) / rates.sum()
    links = {name: jnp.shape(value) for name, value in model.params.items() if is_link(model, name)}
    units = {name: by_shape.get(shape, jnp.full(shape, typical)) for name, shape in links.items()}
    return units | ({"mu": 1 / rates} if np.ndim(model.params["mu"]) else {})
