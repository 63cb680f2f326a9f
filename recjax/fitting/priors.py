"""The priors that a user sets."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from recjax.core import Array, as_numbers, is_traced
from recjax.errors import InputError
from recjax.model import Unconstrained, from_real, limits_of, to_real


class Normal(NamedTuple):
    """A normal prior on the unconstrained scale. The median is in the parameter's own unit."""

    median: Array
    deviation: Array


Priors: TypeAlias = dict[str, Normal | Partial]


def entries_named(mapping: Unconstrained, *names: str) -> np.ndarray:
    """Which of the vector's entries have one of these names, or belong to a parameter that has."""
    return np.array([entry in names or entry.partition("[")[0] in names for entry in mapping.names], bool)


def checked_priors(mapping: Unconstrained, given: Mapping[str, Any] | None) -> Priors:
    """The `priors` of `recjax.fit`, as pytrees."""
    if not isinstance(given, Mapping | None):
        raise InputError(f'priors must pair names with priors, as in {{"alpha": (0.0, 0.5)}}; got {given!r}.')
    found: Priors = {}
    for name, prior in (given or {}).items():
        chosen = entries_named(mapping, name)
        if not chosen.any():
            raise InputError(f"Cannot set a prior on {name}: the free parameters are {', '.join(mapping.names)}.")
        if np.any(chosen & entries_named(mapping, *found)):
            raise InputError(f"{name} is given a prior twice, by itself and within a whole parameter. Keep one.")
        if hasattr(prior, "log_prob"):
            is_pytree = not jax.tree_util.all_leaves([prior])
            found[name] = Partial(_of_distribution, prior) if is_pytree else Partial(prior.log_prob)
        elif callable(prior) and not hasattr(prior, "logpdf"):
            found[name] = Partial(prior)
        else:
            found[name] = _normal(name, prior, *limits_of(mapping)[:, chosen])
            continue
        value = jax.ShapeDtypeStruct(np.ones(chosen.sum()).squeeze().shape, jnp.result_type(float))
        try:
            np.broadcast_to(np.zeros(jax.eval_shape(lambda f, x: f(x), found[name], value).shape), value.shape)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(f"The prior of {name} must be a JAX log density of shape {value.shape}.") from error
    return found


def informed(mapping: Unconstrained, priors: Priors, widest: float) -> Array:
    """Which entries have a prior, other than a normal one whose standard deviation is `widest` or more."""
    each = [entries_named(mapping, name) & (getattr(one, "deviation", 0) < widest) for name, one in priors.items()]
    return sum(each, np.zeros(len(mapping.names))) > 0


def log_prior(mapping: Unconstrained, priors: Priors, x: Array) -> Array:
    """The log density of the unconstrained vector, up to a constant. It is flat in the entries that have no prior."""
    total: Array = 0.0
    for name, prior in priors.items():
        chosen = np.flatnonzero(entries_named(mapping, name))
        own = mapping._replace(names=tuple(mapping.names[index] for index in chosen))
        if isinstance(prior, Normal):
            total -= jnp.sum(((x[chosen] - to_real(prior.median, *limits_of(own))) / prior.deviation) ** 2) / 2
        else:
            total += jnp.sum(prior(jnp.squeeze(from_real(x[chosen], *limits_of(own))))) + own.log_jacobian(x[chosen])
    return total


def _of_distribution(distribution: Any, value: Array) -> Array:
    """NumPyro's `log_prob` may ignore the support."""
    inside = distribution.support(value) if callable(getattr(distribution, "support", None)) else True
    return jnp.where(inside, distribution.log_prob(value), -jnp.inf)


def _normal(name: str, prior: Any, lower: np.ndarray, upper: np.ndarray) -> Normal:
    if not isinstance(prior, list | tuple) or len(prior) != 2 or any(map(np.ndim, prior)):
        raise InputError(
            f"The prior of {name} must be (median, standard deviation), a distribution with log_prob such as "
            f"NumPyro's, or a JAX function that gives the log density; got {prior!r}."
        )
    if is_traced(prior):
        return Normal(*(jnp.asarray(number, float) for number in prior))
    median, deviation = as_numbers(prior, f"The prior of {name}")
    if not (np.all((lower < median) & (median < upper)) and deviation > 0):
        raise InputError(
            f"The prior of {name} needs a median inside its range, between {lower.max():g} and {upper.min():g}, and a "
            f"standard deviation above 0; got {tuple(prior)}."
        )
    return Normal(median, deviation)
