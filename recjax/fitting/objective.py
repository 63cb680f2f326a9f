"""What every fit maximises: a log-likelihood and a log prior of one unconstrained vector, in JAX."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax.codegen.threads import Crowd
from recjax.core import Array, Pytree
from recjax.core.compiling import array_module, compiled
from recjax.fitting import hessians, linalg
from recjax.fitting.hessians import Point
from recjax.fitting.priors import Normal, Priors, entries_named, log_prior
from recjax.model import Model, Unconstrained, from_real, limits_of

NEWTON_ITERATIONS, OPTAX_ITERATIONS = 200, 5000


class Options(NamedTuple):
    """The arguments of `recjax.fit` that shape an objective and its search."""

    fixed: Mapping[str, Any] | None = None
    priors: Mapping[str, Any] | None = None
    method: str | None = None
    overdispersion: bool | None = None
    generation_time: Any = None
    covariates: Any = None
    integral: Any = "exact"
    optimizer: Any = None
    limit: int = NEWTON_ITERATIONS
    errors: str | None = None
    reporting_delay: Any = None
    incubation: Any = None


class Method(NamedTuple):
    """How an objective is optimised. Newton's method always ends the search, since only it can show a maximum.

    Attributes:
        tolerance: The gain that Newton's method may still predict there.
        slack: What is added to that for each unit by which the search lies below the best maximum so far.
        least_radius: The trust region at which it has stalled.
        bfgs_steps: For each iteration allowed, where a Hessian costs too much for every step.
        bhhh_steps: Before those, at most so many with `Objective.rough_point`, down to a gain of `bhhh_tolerance`.
    """

    tolerance: float = 1e-9
    slack: float = 0.0
    least_radius: float = 1e-9
    bfgs_steps: int = 0
    bhhh_steps: int = 0
    bhhh_tolerance: float = 1.0


class Origin(enum.IntEnum):
    """Where a stage begins: at its own start, where the last one ended, or at the best maximum moved to alpha = 0."""

    START = 0
    PREVIOUS = 1
    PROJECTION = 2


class Stage(NamedTuple):
    """One run of the optimiser in a multistart. A `null` one holds alpha at 0.

    It is skipped if the best maximum so far is settled and lies above its `promise`.
    """

    start: Array
    promise: Array = np.inf
    null: bool = False
    origin: Origin = Origin.START


class Objective(Pytree):
    """A subclass defines `log_likelihood`, and may choose its starts and how it is differentiated.

    Data are fields, so new data do not compile again. Every method works both under a trace and on the host.

    Attributes:
        basis: Columns that are steps of about equal, moderate effect on the model.
        starts: Vectors, as rows.
        size: The number of observations, which sets the allowance for rounding.
    """

    mapping: Unconstrained
    data: Array
    priors: Priors
    basis: Array = None
    starts: Array = None
    size: Array = None
    power = 1.0  # on the likelihood; a subclass may make it a field
    tests_with_priors = False  # whether the test against Hawkes counts no gain that the priors take back

    def log_likelihood(self, x: Array) -> Array:
        """At a vector."""
        raise NotImplementedError

    def log_prior(self, x: Array) -> Array:
        """Up to a constant, with any penalty."""
        return log_prior(self.mapping, self.priors, x)

    def log_density(self, x: Array) -> Array:
        """The function that is maximised, or sampled."""
        return self.power * self.log_likelihood(x) + self.log_prior(x)

    def to_model(self, x: Array) -> Model:
        """The model that a vector stands for. Its free parameters come first."""
        return self.mapping.to_model(x[: len(self.mapping.names)])

    def prior_at(self, x: Array) -> Array:
        """`log_prior`, with little to compile on the host."""
        sparse = getattr(self.mapping.template.coupling, "sparsity", 0)
        return _prior(self, x) if sparse or self.priors else 0.0

    @compiled
    def allowed(self, vectors: Array) -> Array:
        """The rows, with entries that their own prior rules out moved well inside it."""
        for name, prior in self.priors.items():
            own, chosen = self._replace(priors={name: prior}), entries_named(self.mapping, name)
            chosen, density = np.pad(chosen, (0, vectors.shape[1] - len(chosen))), jax.vmap(own.log_prior)
            tried = jnp.where(chosen, np.sinh(np.linspace(-4, 4, 2001))[:, None], vectors[0])
            middle = jax.nn.softmax(jnp.nan_to_num(density(tried), nan=-np.inf)) @ tried
            vectors = jnp.where(chosen & ~jnp.isfinite(density(vectors))[:, None], middle, vectors)
        return vectors

    def recentred(self, key: Array, x: Array) -> Self:
        """With each normal prior centred on a draw from a law of its own width about `x`.

        The maxima for simulated data then vary as the posterior does, also where the prior decides (Oliver and others
        1996). Under fixed priors they would all be the same there.
        """
        offsets = jax.random.normal(key, (len(self.mapping.names),))
        priors = dict(self.priors)
        for name, prior in self.priors.items():
            if isinstance(prior, Normal):
                chosen = entries_named(self.mapping, name)
                centre = (x + prior.deviation * offsets)[chosen]
                priors[name] = prior._replace(median=from_real(centre, *limits_of(self.mapping)[:, chosen]))
        return self._replace(priors=priors)

    def ready(self) -> Self:
        """With `basis`, `starts` and `size`, if those are found only when a search begins."""
        return self

    def unconstrained(self) -> Self:
        """The same density in the coordinates of `mapping`, if the search uses others."""
        return self

    def method(self) -> Method:
        """See `Method`."""
        return Method()

    def crowd(self) -> Crowd | None:
        """The batches for which a traced search is one kernel on a GPU, with a thread for each member; or None."""
        return None

    def idle_unless(self, going: Array) -> Self:
        """The same if the search is `going`, and else one that costs a GPU as little as it can and means nothing."""
        return self

    def stages(self) -> list[Stage]:
        """The plan of the multistart. The search adds a null stage if one is needed and the plan has none."""
        return [Stage(self.starts[0])]

    def settled(self, point: Point) -> Array:
        """Whether this maximum makes further starts needless, unless they promise more."""
        return True

    def null_starts(self) -> Array:
        """Further starts at alpha = 0, for a test against Hawkes that would otherwise reject."""
        return ()

    def null_start(self, projection: Array) -> Array:
        """Where a null stage begins, given the best maximum moved to alpha = 0."""
        return projection

    @partial(compiled, vectorised=True)
    def values(self, vectors: Array) -> Array:
        """The log density at each row, by which starts are ranked."""
        return lax.map(self.log_density, vectors)

    @partial(compiled, vectorised=True)
    def gradient(self, x: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        return jax.value_and_grad(self.log_density)(x)

    @partial(compiled, vectorised=True)
    def point(self, x: Array, near: Point) -> Point:
        """With the Hessian too. That of the point `near` may set the steps of finite differences."""
        return hessians.automatic(self.log_density, x)

    def rough_point(self, x: Array, near: Point) -> Point:
        """With the outer product of the scores for the Hessian, as in Berndt, Hall, Hall and Hausman (BHHH, 1974)."""
        raise NotImplementedError

    def unvisited(self, x: Array) -> Point:
        """A start at which nothing has been computed."""
        return Point(x, np.full((), -np.inf, x.dtype), np.zeros(len(x), x.dtype), np.zeros((len(x), len(x)), x.dtype))

    def estimate(self, point: Point) -> tuple[Array, Array, Array]:
        """At a maximum: the unconstrained vector, its covariance, and by how much a sandwich raised each variance."""
        return point.x, self.covariance(point.hessian), np.ones(len(point.x))

    def covariance(self, hessian: Array, least: float = 1e-14) -> Array:
        """The inverse of minus the Hessian, whose curvature along the basis is taken to be at `least` this."""
        xp = array_module((self.basis, hessian))
        curvatures, axes = linalg.eigh(-dot(self.basis.T, dot(hessian, self.basis)))
        axes = dot(self.basis, axes)
        return dot(axes / xp.maximum(curvatures, least), axes.T)


def dot(left: Array, right: Array) -> Array:
    """A matrix product that fuses with its neighbours and stays in full precision on a GPU."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    if len(right) > 2 * hessians.COLUMNS:
        return jnp.matmul(left, right, precision="highest")
    return (left * right).sum(axis=-1) if right.ndim == 1 else (left[:, :, None] * right).sum(axis=1)


_prior = compiled(lambda objective, x: objective.log_prior(x))
