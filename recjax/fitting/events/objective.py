"""The objective of event times, with starts for its search."""

from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from recjax.codegen.threads import Crowd
from recjax.core import Array, is_staged, static
from recjax.core.compiling import array_module, compiled
from recjax.data import live_rows
from recjax.engine import methods
from recjax.engine.likelihood import expanded_log_likelihood, log_likelihood
from recjax.engine.recursion import scan, scoring
from recjax.fitting import hessians, starts
from recjax.fitting.events import scales
from recjax.fitting.hessians import Point
from recjax.fitting.objective import Method, Objective, Origin, Stage
from recjax.model import Model, area_of, belongs, group_count, productivities, with_values

_PROMISING = 5.0  # log-likelihood units; a start this close to the best maximum so far may well lie under a higher one
_RISE = 0.5  # of its gain over a constant rate, by which a start at a peak of its own may yet rise
_SHOWN = 0.6  # the standard error of a mixture's log rate or logit share
_OF_MIXTURE = 4  # ordinary starts


class EventObjective(Objective):
    """`data` are `Events`. `starts` are the ordinary candidates, the persistent ones, and the caller's own values.

    Attributes:
        poisson: The log-likelihood of a constant rate.
        spike: The lag within which a kernel rests on stray gaps alone, or 0.
    """

    integral: Literal["exact", "paper"] = static("exact")
    poisson: Array = None
    spike: Array = None

    def log_likelihood(self, x: Array) -> Array:
        method: Any = "lanes" if self.in_lanes() else "auto" if scan.applies(self.mapping.template) else "scan"
        return log_likelihood(self.to_model(x), self.data, integral=self.integral, method=method)

    def in_lanes(self) -> bool:
        """Whether the lanes carry its Hessian."""
        return methods.has_lanes(self.mapping.template)

    def ready(self) -> Self:
        if self.basis is not None:
            return self
        if not self.mapping.names:
            return self._replace(basis=np.zeros((0, 0)), starts=np.zeros((1, 0)))
        data = scoring.with_lanes(self.data) if self.in_lanes() and not np.ndim(self.data.count) else self.data
        own = self._replace(data=data if is_staged(self) else jax.device_put(data))  # once, not at each step
        basis, grid, size, poisson, spike = _setting(own)
        return own._replace(basis=basis, starts=grid, size=size, poisson=poisson, spike=spike)

    def values(self, vectors: Array) -> Array:
        if self.in_lanes() and vectors.size and not is_staged(self):  # by the program of the Hessian, which it skips
            return np.array([_in_lanes(self, x, np.False_).value for x in vectors])
        if self.in_lanes() and methods.screens_together(self.data):
            return jax.vmap(self.log_density)(vectors)
        return super().values(vectors)

    def point(self, x: Array, near: Point) -> Point:
        return _in_lanes(self, x, np.True_) if self.in_lanes() else super().point(x, near)

    def method(self) -> Method:
        """A mixture's lesser maxima often lie at an edge, which a search nears only slowly."""
        return Method(slack=1e-3 if scales.is_mixture(self.mapping.template) else 0.0)

    def crowd(self) -> Crowd | None:
        alone = self.in_lanes() and not np.ndim(self.data.count)
        return Crowd(methods.fewest_searches(self.data)) if alone else None

    def idle_unless(self, going: Array) -> Self:
        return self._replace(data=self.data._replace(count=self.data.count * going))

    def stages(self) -> list[Stage]:
        """With alpha free, an ordinary start first fits Hawkes and goes on from there."""
        xp, template, costly = array_module(self), self.mapping.template, self.method().bfgs_steps
        ordinary = len(scales.cells(template))
        values = xp.nan_to_num(self.values(self.starts), nan=-np.inf, neginf=-np.inf)
        best = values[:ordinary].max()
        promise = xp.where(values > best, np.inf, -np.inf) if costly else values + _PROMISING
        stages = self._ordinary_stages(values[:ordinary], promise[:ordinary])
        if starts.nests_hawkes(self.mapping):
            halves = {"null": True}, {"origin": Origin.PREVIOUS}
            stages = [stage._replace(**half) for stage in stages for half in halves]  # type: ignore[arg-type]
        rare = ordinary + xp.argmax(values[ordinary:-1])
        always = type(self.mapping.template.productivity) is not productivities.Constant and not costly
        stages.append(Stage(self.starts[rare], np.inf if always else promise[rare]))
        return [*stages, Stage(self.starts[-1], promise[-1])]

    def _ordinary_stages(self, values: Array, promise: Array) -> list[Stage]:
        """The best start; then peaks at other delays that may rise higher, or else the next best."""
        xp, template = array_module(self), self.mapping.template
        hope = values + _PROMISING + _RISE * xp.maximum(values - self.poisson, 0.0)
        rival = scales.peaks(template, values) & (hope > values.max())
        if not scales.is_mixture(template):  # whose peaks owe most of their gain to the one delay that they share
            promise = xp.where(rival, hope, promise)
        left = np.ones(len(values), bool)
        stages: list[Stage] = []
        for _ in range(_OF_MIXTURE if scales.is_mixture(template) else 2):
            chosen = xp.argmax(xp.where(left & (rival | ~xp.any(rival & left)), values, -np.inf))
            stages.append(Stage(self.starts[chosen], promise[chosen] if stages else np.inf))
            left = left & (np.arange(len(values)) != chosen)
        return stages

    def settled(self, point: Point) -> Array:
        """A mixture with a component that the data hardly show may have missed one that they do."""
        if not scales.is_mixture(self.mapping.template):
            return True
        of_kernel = np.flatnonzero([belongs(name, self.mapping.template.kernel) for name in self.mapping.names])
        return (self.covariance(point.hessian).diagonal()[of_kernel] < _SHOWN**2).all()

    def estimate(self, point: Point) -> tuple[Array, Array, Array]:
        x, covariance, inflation = super().estimate(point)
        return x, self.unless_spike(x, covariance), inflation

    def unless_spike(self, x: Array, covariance: Array) -> Array:
        """The covariance at an unconstrained vector. It is NaN at a spike, which thus counts as unidentified."""
        if self.spike is None:
            return covariance
        xp = array_module((self, x))
        if xp is np and not self.spike > 0:
            return covariance
        model = self.mapping.to_model(x[: len(self.mapping.names)])
        return xp.where(scales.is_spike(self.mapping, model, self.spike, self.size), np.nan, covariance)

    def cases(self) -> Array:
        """Their number, and at least 1."""
        return jnp.maximum(jnp.sum(self.data.count), 1).astype(float)

    def gap(self) -> Array:
        """The mean time between events."""
        return jnp.sum(self.data.layout.duration) / self.cases()

    def rate(self) -> Array:
        """Events per unit of time and area."""
        return 1 / (self.gap() * area_of(self.mapping.template))

    def longest_delay(self) -> Array:
        """The longest that the data could show. In space, long delays are costly, and unlikely."""
        gaps = 3000.0 if self.mapping.template.space is None else 100.0
        return jnp.clip(jnp.max(self.data.count) / 4, 1.0, gaps) * self.gap()

    def usual_grid(self, ratios: tuple[float, ...], alpha: float) -> scales.Grid:
        """Starts with these branching ratios, over the usual delays."""
        shortest = 0.003 * max(group_count(self.mapping.template), 1) * self.gap()
        ratio, delay, spread = starts.grid(self.mapping.template, shortest, self.longest_delay(), ratios)
        return scales.Grid(np.full(len(ratio), alpha), ratio, delay, spread, ratio / 2, delay / 10)

    def candidates(self, grid: scales.Grid) -> Array:
        """The vector of each start."""

        def vector(start: scales.Grid) -> Array:
            model = self.matched(start.alpha, start.ratio, start.delay, start.spread)
            if scales.is_mixture(model):
                model = model._replace(kernel=scales.mixture(self.mapping.template.kernel, start))
            return self.vector_of(model)

        return jax.vmap(vector)(grid)

    def neutral(self, alpha: Array) -> Model:
        """The model with this alpha if that is free, and without any free effect of marks or covariates."""
        model = scales.without_effects(self.mapping)
        if starts.nests_hawkes(self.mapping):
            return with_values(model, {"alpha": alpha + 0 * model.params["alpha"]})
        return model

    def matched(self, alpha: Array, ratio: Array, delay: Array, spread: Array) -> Model:
        """The model of one start."""
        model = starts.matched(self.neutral(alpha), self.rate(), ratio, delay, spread)
        if model.marks is None:
            return model
        factor = jnp.mean(model.marks(self.data.marks), where=live_rows(self.data))
        return model._replace(productivity=model.productivity.scaled(1 / factor))

    def vector_of(self, model: Model) -> Array:
        """In the coordinates of the search."""
        return self.mapping.to_vector(model)

    def given(self) -> Array:
        """The vector of the caller's own values."""
        return self.vector_of(self.mapping.template)

    def steps(self) -> Array:
        """The basis."""
        typical = self.mapping.to_vector(
            starts.matched(scales.without_effects(self.mapping), self.rate(), 0.5, self.gap())
        )
        window = jnp.min(self.data.start), jnp.max(self.data.layout.duration)
        marks = self.mapping.template.marks and scales.typical_marks(self.data)
        return starts.basis(self.mapping, typical, self.rate(), *window, scales.units(self.mapping, self.data), marks)


@compiled
def _setting(objective: EventObjective) -> tuple[Array, Array, Array, Array, Array]:
    events, gap = objective.data, objective.gap()
    shortest, stray = scales.shortest_delay(events, gap)
    ordinary = scales.grid(objective.mapping.template, events, gap, shortest, stray, objective.longest_delay())
    grid = jax.tree.map(jnp.append, ordinary, objective.usual_grid(starts.PERSISTENT, 1.0))
    vectors = jnp.concatenate([objective.candidates(grid), objective.given()[None]])
    poisson = objective.cases() * (jnp.log(objective.rate()) - 1)
    return objective.steps(), vectors, objective.cases(), poisson, scales.spike_lag(events, shortest)


@compiled
def _in_lanes(objective: EventObjective, x: Array, wanted: Array) -> Point:
    """Derivatives that are not `wanted` are skipped."""

    def expanded(x: Array) -> Array:
        exact = objective.integral == "exact"
        return expanded_log_likelihood(objective.to_model(x), objective.data, exact, wanted) + objective.log_prior(x)

    return hessians.automatic(expanded, x)
