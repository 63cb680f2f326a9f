"""The objective of counts under the renewal model, and how its derivatives are taken."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array, is_staged, is_traced, modes, static
from recjax.core.compiling import array_module, compiled, in_batches, quickly_compiled
from recjax.data import Counts, unlabelled
from recjax.data.counts import padded
from recjax.engine.host import model_at
from recjax.engine.likelihood import log_likelihood
from recjax.engine.validation import check_counts_pair
from recjax.fitting import hessians, linalg
from recjax.fitting.hessians import Point
from recjax.fitting.objective import NEWTON_ITERATIONS, Method, Objective, Options, Stage
from recjax.fitting.optimiser import LEAST_CURVATURE
from recjax.fitting.priors import Normal, checked_priors, entries_named
from recjax.model import (
    Model,
    belongs,
    entries,
    flatten,
    group_count,
    in_range,
    limits_of,
    to_real,
    unconstrain,
    unflatten,
)
from recjax.renewal import priors, smoother
from recjax.renewal.delays import with_completeness
from recjax.renewal.filter import Step, run
from recjax.renewal.latent import BACKGROUND
from recjax.renewal.observation import ReportLaw
from recjax.renewal.priors import DefaultPrior
from recjax.renewal.terms import Scales, known_delay, with_terms

# These only steer the search, and leave the maximum where it is.
_MOST_SIDE_BY_SIDE = 128  # series times groups times parameters
_LANES = 64
_LONG = 972  # periods, a padded length; at 720, the search for long series was no faster than the other
_FORWARD_STEP = 1e-4  # of a standard error; truncation errs by about as much, and rounding too at counts of 1e5
_SMALL_GAIN = 1.0  # in log density; secants of longer steps cost a fifth more iterations, and led to lower modes
_BRIEF = 3.0  # by which a second start lowers the log of the drift's persistence: about where that mode was found
_NOISE, _NOISY = ("error", "shock", "drift"), 1.5  # and by how much a start raises their logs
_LARGEST_COUNT = 3e6  # beyond which rounding in a log-probability would show in its second differences


class Predicted(NamedTuple):
    """What a fit and its residuals need of each period.

    Attributes:
        log_probability: Of all its reports together, given the earlier periods.
        law: That of the first stream's report in each group by itself.
        background: The share of its expectation that stems from the background.
        cases: Given that report too.
    """

    log_probability: Array
    law: ReportLaw
    background: Array
    cases: Array

    @classmethod
    def of(cls, steps: Step) -> Predicted:
        """From the filter's steps."""
        first = steps.streams[0]
        return cls(steps.log_probability, first.law, first.expectation.slopes[BACKGROUND], steps.cases)


class RenewalObjective(Objective):
    """`data` are `Counts`. A step along the basis moves one default prior by half its standard deviation.

    Attributes:
        default: The priors of the entries on which the user has set none.
        narrowing: A step along the basis, in half standard deviations of the prior in force; 0 if that has none.
        power: On the likelihood; see `priors.tempering`.
        few: Whether filters for many vectors can run side by side. The search then begins with BHHH steps.
        differenced: Whether those give all derivatives on the host, since the gradient is slow to compile.
    """

    default: Any = None
    narrowing: Array = None
    power: float = static(1.0)
    few: bool = static(False)
    differenced: bool = static(False)
    tests_with_priors = True

    def log_likelihood(self, x: Array) -> Array:
        return log_likelihood(self.to_model(x), self.data)

    def log_prior(self, x: Array) -> Array:
        return super().log_prior(x) + self.default.log_density(self.mapping, x)

    def recentred(self, key: Array, x: Array) -> RenewalObjective:
        return super().recentred(key, x)._replace(default=self.default.recentred(key, self.mapping, x))

    def prior_at(self, x: Array) -> Array:
        return in_batches(self._rows, x[None], _LANES)[1][0]

    def method(self) -> Method:
        """On a long series `rough_point` goes all the way, and the later methods only confirm its maximum."""
        usual = Method(tolerance=1e-4 if self.few else 1e-3, least_radius=1e-6, bfgs_steps=10, bhhh_steps=6 * self.few)
        return usual._replace(bhhh_steps=NEWTON_ITERATIONS, bhhh_tolerance=1e-6) if self._is_long() else usual

    def stages(self) -> list[Stage]:
        """The priors' mode is a start too, if the first does not converge.

        A brief drift and a lasting one are often two modes, and the steps for a long series lean to the second.
        """
        stages = [*super().stages(), *(Stage(start, promise=-np.inf) for start in self.starts[1:])]
        brief = entries_named(self.mapping, "persistence")
        if self._is_long() and len(self.starts) > 1 and brief.any():  # a single start is an earlier maximum
            stages.append(Stage(self.starts[1] - _BRIEF * brief))
        return stages

    def null_starts(self) -> Array:
        return self.starts[1:]

    def values(self, vectors: Array) -> Array:
        if self.few:
            return self._terms(vectors).sum(axis=1)
        if is_staged(self) or not vectors.size:
            return super().values(vectors)
        likelihoods = np.array([self.predicted(x).log_probability.sum() for x in vectors])
        return self.power * likelihoods + in_batches(self._rows, vectors, _LANES)[1]

    def gradient(self, x: Array) -> tuple[Array, Array]:
        return self._central(x)[0][1:3] if self._by_values() else _gradient(self, x)

    def rough_point(self, x: Array, near: Point) -> Point:
        """A long series takes one-sided differences, and near a maximum corrects the outer product by its steps."""
        if not self._is_long():
            point, scores = self._central(x)
            return point._replace(hessian=-self._information(scores))
        steps = _FORWARD_STEP * hessians.standard_axes(self.basis, near.hessian)
        terms = self._terms(np.vstack([x, x + steps.T]))
        scores = (terms[1:] - terms[0]).T @ linalg.inv(steps)
        information = self._information(scores)
        point = Point(x, terms[0].sum(), scores.sum(axis=0), -information, information)
        close = point.value - near.value < _SMALL_GAIN and np.isfinite(information).all()
        return _corrected(self.basis, point, near) if close else point

    def point(self, x: Array, near: Point) -> Point:
        """The filter's own Hessian would take minutes to compile."""
        if self._by_values():
            return hessians.from_values(self._terms, x, hessians.standard_axes(self.basis, near.hessian))[0]
        return hessians.from_gradients(self.gradient, x, self.basis)

    def estimate(self, point: Point) -> tuple[Array, Array, Array]:
        """Never wider than the priors, which is all that is known without convergence."""
        least = LEAST_CURVATURE * self.narrowing.min() ** 2 + 1e-14
        return point.x, self.covariance(point.hessian, least), np.ones(len(point.x)) / self.power

    def against_prior(self, covariance: Array) -> Array:
        """Each entry's standard deviation over that of its prior."""
        xp = array_module((self.basis, covariance))
        shear = self.narrowing[:, None] * linalg.inv(2 * self.basis)
        return xp.sqrt(xp.sum(shear @ covariance * shear, axis=1))

    def predicted(self, x: Array) -> Predicted:
        """What the filter says of each period, by a program that is compiled anyway. On the host."""
        if self.few:
            return jax.tree.map(lambda leaf: leaf[0], self._run(x[None], lambda found, _: found))
        model = model_at(self.mapping, x)
        each = [Predicted.of(jax.device_get(track(model, series).steps)) for series in self.data.unstack()]
        return jax.tree.map(lambda *leaves: np.stack(leaves)[... if self.data.edges.ndim > 1 else 0], *each)

    def _by_values(self) -> bool:
        return self.differenced and not is_staged(self)

    def _is_long(self) -> bool:
        return self._by_values() and self.data.edges.shape[-1] - 1 > _LONG

    def _central(self, x: Array) -> tuple[Point, Array]:
        return hessians.from_values(self._terms, x, self.basis / 30, second=False)

    def _information(self, scores: Array) -> Array:
        """The outer product of the periods' scores, with the precision of the default priors."""
        back = linalg.inv(self.basis)
        return scores[:-1].T @ scores[:-1] + back.T @ back / 4

    def _rows(self, vectors: Array) -> tuple[Array, Array]:
        return _rows(self._replace(data=None, few=False, differenced=False), vectors)

    def _run(self, vectors: Array, pick: Callable[[Predicted, Array], Any]) -> Any:
        """The filter sees all the parameters, so that fixing one does not compile it again.

        A known kernel is the exception: its integrals would take most of the time.
        """
        template = self.mapping.template
        kernel = None if any(belongs(name, template.kernel) for name in self.mapping.names) else template.kernel

        def batch(some: Array) -> Any:
            rows, priors = self._rows(some)
            return pick(_side_by_side(rows, template, kernel, self.data), priors)

        one_gradient = 8 * (len(entries(self.mapping.template)) // 8 + 1)  # in whole vector registers
        return in_batches(batch, vectors, one_gradient if self._is_long() else _LANES)

    def _terms(self, vectors: Array) -> Array:
        """Each period's log-probability and last the log prior, for each row."""
        stack = array_module((self, vectors)).column_stack
        return self._run(vectors, lambda found, priors: stack([found.log_probability.reshape(len(priors), -1), priors]))


def renewal_objective(counts: Counts, form: Model, options: Options) -> RenewalObjective:
    """Of the model with its default terms."""
    delay = known_delay(form, options.fixed)
    scales = Scales.of(counts, delay)
    model = with_terms(form, counts, scales, delay, options)
    check_counts_pair(model, counts, stacked=True)
    mapping = unconstrain(model, options.fixed)
    few = np.size(counts.start) * max(group_count(model), 1) * len(entries(model)) <= _MOST_SIDE_BY_SIDE
    power = 1.0 if form.transmission is not None else priors.tempering(len(scales.sizes))
    objective = RenewalObjective(mapping, None, checked_priors(mapping, options.priors), power=power, few=few)
    objective = _with_priors(objective, model, scales)
    size = array_module(counts).sum(counts.reported, dtype=float)
    if is_traced(counts):
        return objective._replace(data=unlabelled(with_completeness(model, counts)), size=size)
    differenced = few and bool(np.nanmax(counts.values, initial=0.0) <= _LARGEST_COUNT)
    return objective._replace(data=padded_counts(model, counts), size=size, differenced=differenced)


def padded_counts(model: Model, counts: Counts) -> Counts:
    """With unreported periods added, up to one of a few lengths, so that series of like length share compiled code."""
    length = 64
    while length < counts.edges.shape[-1] - 1:
        length += length if length < 100 else length // 2 if length < _LONG else length // 8
    return unlabelled(padded(with_completeness(model, counts), length))._replace(known_at=None)


def _corrected(basis: Array, point: Point, near: Point) -> Point:
    """A structured quasi-Newton update. Each point has the outer product of its scores as `natural`.

    The Hessian of `near` is carried over by the map that takes the one product to the other, and then updated by BFGS.
    So it follows the curvature as that changes, which BFGS alone has to learn again, one direction at a time.
    """
    curvatures, directions = linalg.eigh(basis.T @ near.natural @ basis)
    axes = basis @ directions / np.sqrt(np.maximum(curvatures, LEAST_CURVATURE))
    ratios, turn = linalg.eigh(axes.T @ point.natural @ axes)
    carry = linalg.solve(axes.T, turn * np.sqrt(abs(ratios)) @ turn.T @ axes.T)
    old, step, change = -carry @ near.hessian @ carry.T, point.x - near.x, near.gradient - point.gradient
    along, seen = np.outer(old @ step, old @ step) / (step @ old @ step), step @ change
    return point._replace(hessian=along - old - (np.outer(change, change) / seen if seen > 0 else along / 2))


@compiled
@jax.jit
@modes.boundary
def _with_priors(objective: RenewalObjective, model: Model, scales: Scales) -> RenewalObjective:
    """With few groups the start has much noise: from little, ill-fitting counts pass for outliers, in a false mode."""
    mapping = objective.mapping
    own = entries_named(mapping, *objective.priors)
    default, start = DefaultPrior.of(mapping, model, scales, objective.power)
    widths = 1 / default.precision
    shear = 2 * np.eye(len(own)) - jax.jacfwd(default.sheared, 1)(mapping, start) if len(own) else np.eye(0)
    given = jnp.where(own, jnp.inf, widths)
    for name, prior in objective.priors.items():
        if isinstance(prior, Normal):
            chosen = entries_named(mapping, name)
            start = jnp.where(chosen, to_real(jnp.asarray(prior.median), *limits_of(mapping)), start)
            given = jnp.where(chosen, prior.deviation, given)
    noisy = start + _NOISY * (entries_named(mapping, *_NOISE) & ~own)
    steps = jnp.minimum(widths, given)
    return objective._replace(
        basis=jnp.where(own[:, None], np.eye(len(own)), shear) * steps / 2,
        starts=jnp.stack([noisy, start]) if objective.few else start[None],
        default=default._replace(precision=~own / widths),
        narrowing=steps / given,
    )


track = quickly_compiled(smoother.track)  # checks, R, nowcasts and forecasts all call this, so it is compiled once
_gradient = compiled(jax.jit(lambda objective, x: jax.value_and_grad(objective.log_density)(x)))
_rows = compiled(lambda own, vectors: jax.vmap(lambda x: (flatten(own.to_model(x)), own.log_prior(x)))(vectors))


@compiled
def _side_by_side(rows: Array, template: Model, kernel: Any, counts: Counts) -> Predicted:
    def one(values: Array, series: Counts) -> Predicted:
        model = unflatten(template, values)
        found = Predicted.of(run(model._replace(kernel=kernel or model.kernel), series))
        return found._replace(log_probability=jnp.where(in_range(model), found.log_probability, jnp.nan))

    return jax.vmap(one if counts.edges.ndim == 1 else jax.vmap(one, (None, 0)), (0, None))(rows, counts)
