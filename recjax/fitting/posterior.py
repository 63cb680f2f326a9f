"""The density that a fit maximises, and its maximum, as pure functions."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from recjax.core import Array, Pytree, devices, is_staged, modes, select, static
from recjax.core.widening import widened
from recjax.data import Counts, Events, one_data_set, unlabelled
from recjax.engine.binned import noise
from recjax.errors import InputError
from recjax.fitting.binned.objective import FilterObjective
from recjax.fitting.counts import count_objective
from recjax.fitting.dispatch import check_options
from recjax.fitting.events.defaults import default_model, event_objective
from recjax.fitting.events.sandwich import with_sandwich
from recjax.fitting.identification import judged
from recjax.fitting.objective import Objective, Options
from recjax.fitting.optimiser import Status
from recjax.fitting.profile import link_interval
from recjax.fitting.search import iteration_limit, likelihood_ratio, search
from recjax.model import Model, from_real, limits_of, may_vanish
from recjax.renewal.draws import resampled
from recjax.renewal.objective import RenewalObjective


class Posterior(Pytree):
    """The result of `recjax.posterior`: a density of one unconstrained vector, for any optimiser or sampler.

    Its methods work under `jit`, `grad` and `vmap`, in the precision that JAX is set to. The density of counts is
    computed in float64, and then rounded to that.

    Attributes:
        start: The vector at which a fit's search begins.
    """

    start: Array
    _objective: Objective

    @property
    def names(self) -> tuple[str, ...]:
        """The vector's entries: the free parameters as in `recjax.unconstrain`, and then any noise of the filter."""
        names = self._objective.mapping.names
        return (*names, *noise.NAMES)[: np.shape(self.start)[-1]]

    @devices.steered
    def log_density(self, vector: Array) -> Array:
        """The log-likelihood plus the log prior, up to a constant. It includes the Jacobian of the transformation."""
        return self._at(vector, "log_density")

    @devices.steered
    def log_likelihood(self, vector: Array) -> Array:
        """Without the priors."""
        return self._at(vector, "log_likelihood")

    @devices.steered
    @modes.standard
    def to_model(self, vector: Array) -> Model:
        """The model at `vector`, with any default terms."""
        return self._objective.to_model(self._checked(vector))

    def _at(self, vector: Array, method: str) -> Array:
        of_counts = isinstance(self._objective, FilterObjective | RenewalObjective)
        return (widened(_evaluate) if of_counts else _evaluate)(self._objective, self._checked(vector), method)

    def _checked(self, vector: Array) -> Array:
        if np.shape(vector) != (len(self.names),):
            raise InputError(f"The vector must hold {', '.join(self.names)}; got shape {np.shape(vector)}.")
        return jnp.asarray(vector, float)

    def __repr__(self) -> str:
        return f"Posterior({', '.join(self.names)})"


class Solution(Pytree):
    """The result of `recjax.solve`. Under `jax.vmap` every field and property gains the batch axes.

    Attributes:
        log_likelihood: At the estimate, without any priors.
        hawkes_log_likelihood: The maximum with alpha held at 0; NaN unless alpha was free.
        status, hawkes_status: The `Status` codes of those two searches.
        iterations: Over all starts.
        vector, vector_covariance: The estimate and its covariance, as in `recjax.unconstrain`.
        identified: Whether `recjax.fit` would find every free parameter identified.
        likelihood_ratio: The statistic of the test against Hawkes; NaN unless alpha was free.
        hawkes_model: The best model with alpha held at 0; None unless alpha was free.
        draws: Under the renewal model, vectors from the posterior, as rows; else None.
    """

    model: Model
    log_likelihood: Array
    hawkes_log_likelihood: Array
    status: Array
    iterations: Array
    vector: Array
    vector_covariance: Array
    hawkes_status: Array
    identified: Array
    likelihood_ratio: Array
    hawkes_model: Model | None
    draws: Array | None
    _unidentified: Array
    _links: tuple[bool, ...] = static()
    _names: tuple[str, ...] = static()
    _limits: tuple[tuple[float, ...], ...] = static()

    @property
    def converged(self) -> Array:
        """Whether the search ended at a maximum."""
        return self.status == Status.CONVERGED

    @property
    def unidentified(self) -> dict[str, Array]:
        """For each free parameter, whether the data leave it open."""
        return self._named(self._unidentified)

    @property
    @devices.steered
    @modes.standard
    def hawkes_p_value(self) -> Array:
        """Of the `likelihood_ratio`, by the χ² law."""
        freedom = max(sum(name.partition("[")[0] == "alpha" for name in self._names), 1)
        if freedom == 1:  # the general form has loops, for which a GPU waits
            return jax.scipy.special.erfc(jnp.sqrt(self.likelihood_ratio / 2))
        return jax.scipy.stats.chi2.sf(self.likelihood_ratio, freedom)

    @property
    @devices.steered
    def params(self) -> dict[str, Array]:
        """The free parameters."""
        return self._named(self._natural(self.vector))

    @property
    @devices.steered
    @modes.standard
    def stderr(self) -> dict[str, Array]:
        """Their standard errors."""
        return self._named(jnp.abs(jax.jvp(self._natural, (jnp.asarray(self.vector),), (self._spread(),))[1]))

    @devices.steered
    @modes.standard
    def intervals(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Wald intervals on the unconstrained scale, so that they stay within each parameter's range."""
        reach = jax.scipy.special.ndtri((1 + level) / 2) * self._spread()
        ends = self._natural(jnp.stack([self.vector - reach, self.vector + reach]))
        ends = ends.min(axis=0), ends.max(axis=0)
        if any(self._links):
            ends = select(np.array(self._links), link_interval(jnp.exp(self.vector), reach, jnp), ends)
        low, high = map(self._named, ends)
        return {name: (low[name], high[name]) for name in self._names}

    @modes.standard
    def _natural(self, vector: Array) -> Array:
        return from_real(vector, *np.array(self._limits))

    def _spread(self) -> Array:
        return jnp.sqrt(jnp.diagonal(self.vector_covariance, axis1=-2, axis2=-1))

    def _named(self, values: Array) -> dict[str, Array]:
        return {name: values[..., index] for index, name in enumerate(self._names)}


@devices.steered
def posterior(
    data: Events | Counts | Sequence[Events] | Sequence[Counts],
    model: Model | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    integral: Literal["exact", "paper"] = "exact",
    method: Literal["renewal", "filter"] | None = None,
    overdispersion: bool | None = None,
    generation_time: tuple[float, float] | None = None,
    covariates: ArrayLike | None = None,
    reporting_delay: tuple[float, float] | None = None,
) -> Posterior:
    """The density that `recjax.solve` and `recjax.fit` maximise, with their priors. The arguments are theirs.

    Only the renewal model has default priors. Elsewhere a parameter without one is flat on the unconstrained scale.

    >>> import jax, recjax as rj
    >>> events = rj.Events.from_times([1.0, 2.0, 2.5], end=3.0)
    >>> found = posterior(events, rj.hawkes(0.7, 0.35, 1.3), fixed={"beta": 1.3}, priors={"kappa": (0.5, 0.7)})
    >>> found.names, jax.grad(found.log_density)(found.start).shape
    (('mu', 'kappa'), (2,))
    """
    options = Options(fixed, priors, method, overdispersion, generation_time, covariates, integral)
    options = options._replace(reporting_delay=reporting_delay)
    with _precision((data, model, fixed, priors, covariates)):
        objective = _objective_of(one_data_set(data), model, options).unconstrained().ready()
        found = Posterior(objective.stages()[0].start, objective)
    return found if is_staged(found) else jax.tree.map(np.array, found)  # copies, which JAX has not met in float64


@devices.steered
def solve(
    events: Events | Counts | Sequence[Events] | Sequence[Counts],
    model: Model | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    integral: Literal["exact", "paper"] = "exact",
    optimizer: Any = None,
    max_iterations: int | None = None,
    priors: Mapping[str, Any] | None = None,
    method: Literal["renewal", "filter"] | None = None,
    overdispersion: bool | None = None,
    generation_time: tuple[float, float] | None = None,
    covariates: ArrayLike | None = None,
    errors: Literal["hessian", "sandwich"] | None = None,
    reporting_delay: tuple[float, float] | None = None,
) -> Solution:
    """The solver inside `recjax.fit`, for use under `jit` and `vmap`. It reports trouble by `status` and `identified`.

    The arguments are those of `recjax.fit`. It computes in the precision that JAX is set to; use float64, which counts
    need. `recjax.forecast`, `recjax.nowcast` and `recjax.reproduction_number` take a solution of counts, with those
    counts, under `jit` and `vmap` too.

    >>> import jax, recjax as rj
    >>> truth = rj.hawkes(mu=1.0, kappa=0.5, beta=2.0)
    >>> solutions = jax.vmap(lambda key: solve(rj.simulate(key, truth, end=500.0), truth))(
    ...     jax.random.split(jax.random.key(0), 4)
    ... )
    >>> solutions.params["kappa"].shape, bool(solutions.converged.all())
    ((4,), True)
    """
    data, limit = one_data_set(events), iteration_limit(max_iterations, optimizer)
    options = Options(
        fixed,
        priors,
        method,
        overdispersion,
        generation_time,
        covariates,
        integral,
        optimizer,
        limit,
        errors,
        reporting_delay,
    )
    return solved(data, model, options)


def solved(
    data: Events | Counts, model: Model | None, options: Options, change: Callable[[Objective], Objective] | None = None
) -> Solution:
    """`solve`, after any `change` to its objective."""
    with (
        contextlib.nullcontext()
        if isinstance(data, Events)
        else _precision((data, model, options.fixed, options.priors, options.covariates))
    ):
        objective = _objective_of(data, model, options)
        objective = objective if change is None else change(objective)
        if isinstance(data, Events):
            return _solve(objective, None, options.limit, options.optimizer, options.errors == "sandwich")
        return (_solve if is_staged(objective) else _solution)(objective, unlabelled(data), options.limit, None, False)


def _precision(arguments: Any) -> Any:
    return contextlib.nullcontext() if is_staged(arguments) else jax.enable_x64(True)


def _objective_of(data: Events | Counts, model: Model | None, options: Options) -> Objective:
    if options.method == "spread":
        raise InputError('method="spread" averages several fits, so it has no one objective. Give counts.spread().')
    check_options(data, options)
    if isinstance(data, Counts):
        if not jax.enable_x64.value:
            raise InputError(
                "Under jit, vmap or grad, solve and posterior need float64 for counts. Call them outside, or call "
                'jax.config.update("jax_enable_x64", True).'
            )
        return count_objective(data, model, options)
    return event_objective(data, default_model(data) if model is None else model, options)


def _solution(objective: Objective, counts: Counts | None, limit: Array, optimizer: Any, sandwich: bool) -> Solution:
    found, mapping, size = search(objective, limit, optimizer), objective.mapping, len(objective.mapping.names)
    unidentified = judged(objective, found, counts or objective.data).unidentified()
    found = with_sandwich(mapping, objective.priors, objective.data, found) if sandwich else found
    return Solution(
        model=mapping.to_model(found.x[:size]),
        log_likelihood=found.log_likelihood,
        hawkes_log_likelihood=found.null_log_likelihood,
        status=found.status,
        iterations=found.iterations,
        vector=found.x[:size],
        vector_covariance=found.covariance[:size, :size],
        hawkes_status=found.null_status,
        identified=~unidentified.any(),
        likelihood_ratio=likelihood_ratio(mapping, found),
        hawkes_model=None if found.null_x is None else objective.to_model(found.null_x),
        _unidentified=unidentified,
        draws=resampled(objective, found) if isinstance(objective, RenewalObjective) else None,
        _links=tuple(may_vanish(mapping.template, name) for name in mapping.names),
        _names=mapping.names,
        _limits=tuple(tuple(side.tolist()) for side in limits_of(mapping)),
    )


_solve = jax.jit(modes.boundary(_solution), static_argnums=(3, 4))


@partial(jax.jit, static_argnums=2)
@modes.boundary
def _evaluate(objective: Objective, vector: Array, method: str) -> Array:
    return getattr(objective, method)(vector)
