"""The renewal model's likelihood with its priors, as a function of one real vector."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array, static
from recjax.core.compiling import in_batches, quickly_compiled
from recjax.data import Counts, unlabelled
from recjax.engine.likelihood import log_likelihood
from recjax.engine.renewal import filtering
from recjax.engine.renewal.filtering import Predicted
from recjax.fitting import optimiser, stencil
from recjax.fitting.optimiser import Point, Problem, Search
from recjax.fitting.renewal.prior import Prior
from recjax.model import Model, Unconstrained, entries, group_count, in_range, positions_of, unflatten, values_at

_DIFFERENCE = 1e-5  # of a step along the basis
_MOST_SIDE_BY_SIDE = 128  # groups times parameters
_LANES = 64
_NOISE, _NOISY = ("error", "shock", "drift"), 1.5  # and the priors' standard deviations by which a start raises them
_LARGEST_COUNT = 3e6  # beyond which rounding in a score would show in its second differences
_FEW_STEPS = 30
_ROUGH_STEPS, _ROUGH_GAIN = 6, 1.0  # at most, and until no more is promised


class RenewalProblem(Problem):
    """For many groups or huge counts. The search runs on the host, so only the gradient has to be compiled.

    Attributes:
        counts: As from `padded_counts`.
        steps: The basis: half a standard deviation of each prior.
    """

    mapping: Unconstrained
    counts: Counts
    prior: Prior
    steps: Array
    on_host: ClassVar[bool] = True
    least_radius: ClassVar[float] = 1e-6

    @staticmethod
    def of(counts: Counts, prior: Prior) -> RenewalProblem:
        """The kind that suits the size of the model and of the counts."""
        model = prior.mapping.template
        small = max(group_count(model), 1) * len(entries(model)) <= _MOST_SIDE_BY_SIDE
        kind = SmallProblem if small and np.nanmax(counts.values) <= _LARGEST_COUNT else RenewalProblem
        return kind(prior.mapping, padded_counts(counts), prior, prior.axes() / 2)

    def start(self) -> np.ndarray:
        """Where a search begins if no estimate is at hand."""
        return self.prior.centre

    def climb(self, start: np.ndarray, free: np.ndarray, limit: int, covariance: np.ndarray | None) -> Search:
        """The mode in the `free` entries, given a guess at their covariance. With some held, only its value is sure."""
        guess = None if covariance is None else np.linalg.solve(self.steps, np.linalg.solve(self.steps, covariance).T)
        near = optimiser.approach(self, start, free, limit, guess)
        return self._finish(near, free, min(limit, _FEW_STEPS)) if free.all() else near

    def _finish(self, near: Search, free: np.ndarray, limit: int) -> Search:
        found = optimiser.maximise(self, near.point.x, free, limit)
        return found._replace(iterations=near.iterations + found.iterations)

    def slope(self, x: Array) -> tuple[Array, Array]:
        """The likelihood is differentiated in all its parameters, so that fixing one compiles nothing."""
        (values, slopes), (prior, pull) = values_at(self.mapping, x), self.prior.at(x[None])
        value, gradient = jax.device_get(_slope(values, self.mapping.template, self.counts))
        with np.errstate(all="ignore"):
            return value + prior[0], gradient[positions_of(self.mapping)] * slopes + pull[0]

    def point(self, x: Array) -> Point:
        """The Hessian is from differences of the exact gradient, since its own would take far longer to compile."""
        (value, gradient), others = self.slope(x), [self.slope(x + _DIFFERENCE * step)[1] for step in self.steps.T]
        with np.errstate(all="ignore"):
            hessian = np.linalg.solve(self.steps.T, (np.reshape(others, self.steps.shape) - gradient) / _DIFFERENCE)
        return Point(x, value, gradient, (hessian + hessian.T) / 2)

    def predicted(self, x: Array) -> Predicted | None:
        """What the filter says of each period, if that needs no further compiling."""
        return None

    def basis(self) -> Array:
        return self.steps

    def size(self) -> Array:
        return np.float64(np.sum(self.counts.reported))

    def tolerance(self) -> float:
        return 1e-3

    def without_priors(self, point: Point) -> float:
        """The log-likelihood there."""
        return float(point.value - self.prior.at(point.x[None])[0][0])


class SmallProblem(RenewalProblem):
    """For a few groups, with derivatives from differences between lanes: the filter's gradient is slow to compile.

    Attributes:
        rough: Whether the Hessian is only the priors' and the squares of each period's gradient, as in Berndt, Hall,
            Hall and Hausman (1974). That needs 2p evaluations for p parameters, and the Hessian itself p² / 2.
    """

    rough: bool = static(False)

    def start(self) -> np.ndarray:
        """With much noise. From little, counts that fit badly are taken for stray ones, which can make a false mode."""
        noise = np.array([name.partition("[")[0] in _NOISE for name in self.mapping.names], float)
        return self.prior.centre + _NOISY * noise * self.prior.widths

    def climb(self, start: np.ndarray, free: np.ndarray, limit: int, covariance: np.ndarray | None) -> Search:
        near = optimiser.maximise(self._replace(rough=True), start, free, min(limit, _ROUGH_STEPS))
        return self._finish(near, free, limit)

    def point(self, x: Array) -> Point:
        size, offsets = len(x), 10 * _DIFFERENCE * self.steps.T
        with np.errstate(all="ignore"):
            terms = self._terms(np.vstack([x, x + offsets, x - offsets]))
            slopes = (terms[:, 1 : size + 1] - terms[:, size + 1 :]) / (20 * _DIFFERENCE)
            value, gradient, axes = terms[:, 0].sum(), slopes.sum(axis=0), self.steps
            hessian = -slopes[:-1].T @ slopes[:-1] - np.eye(size) / 4
            if not self.rough and np.isfinite(hessian).all():
                curvatures, directions = np.linalg.eigh(-hessian)
                axes = axes @ directions / np.sqrt(np.maximum(curvatures, 1 / 4))
                value, gradient, hessian, _ = stencil.differences(self._terms, x, axes)
            inverse = np.linalg.inv(axes)
            return Point(x, value, gradient @ inverse, inverse.T @ hessian @ inverse)

    def predicted(self, x: Array) -> Predicted:
        return jax.tree.map(lambda leaf: leaf[0], self._run(x[None], lambda found: found))

    def tolerance(self) -> float:
        return _ROUGH_GAIN if self.rough else super().tolerance()

    def _terms(self, vectors: np.ndarray) -> np.ndarray:
        """Each period's score and last the priors', of shape (terms, vectors)."""
        return np.vstack([self._run(vectors, lambda found: found.score).T, self.prior.at(vectors)[0]])

    def _run(self, vectors: np.ndarray, pick: Callable[[Predicted], Any]) -> Any:
        rows = values_at(self.mapping, vectors)[0]
        return in_batches(lambda batch: pick(_side_by_side(batch, self.mapping.template, self.counts)), rows, _LANES)


def padded_counts(counts: Counts) -> Counts:
    """With unreported periods added, up to one of a few lengths, so that series of like length share compiled code."""
    length = 64
    while length < len(counts.values):
        length = length * 3 // 2 if length > 100 else 2 * length
    extra, period = length - len(counts.values), np.median(np.diff(counts.edges))
    values = np.concatenate([counts.values, np.full((extra, *counts.values.shape[1:]), np.nan)])
    return unlabelled(counts)._replace(
        edges=np.append(counts.edges, counts.end + period * np.arange(1, extra + 1)), values=values
    )


_slope = quickly_compiled(
    jax.value_and_grad(lambda values, model, counts: log_likelihood(unflatten(model, values), counts))
)


@quickly_compiled
def _side_by_side(rows: Array, template: Model, counts: Counts) -> Predicted:
    def one(values: Array) -> Predicted:
        found = filtering.run(model := unflatten(template, values), counts, Predicted.of)
        return found._replace(score=jnp.where(in_range(model), found.score, jnp.nan))

    return jax.vmap(one)(rows)
