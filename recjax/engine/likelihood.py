"""The log-likelihood of event times."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp

from recjax.core import Array, devices, is_staged, modes
from recjax.data import Counts, Events, instants, one_data_set, unlabelled
from recjax.engine import methods
from recjax.engine.background import background_mass
from recjax.engine.binned.filtering import plain_log_likelihood
from recjax.engine.binned.precision import precisely
from recjax.engine.methods import Method
from recjax.engine.recursion import scan, scoring
from recjax.engine.summation import accuracy, pairwise
from recjax.engine.validation import check_counts_pair, check_pair, check_plain, is_plain, summed, valid
from recjax.errors import InputError, warn
from recjax.model import Model, in_range
from recjax.renewal import filter as renewal

_LARGE_ERROR = 2.0  # in a log-likelihood: the gain at which one more parameter is significant at 5%


@devices.steered
def log_likelihood(
    model: Model,
    events: Events | Counts | Sequence[Events] | Sequence[Counts],
    *,
    integral: Literal["exact", "paper"] = "exact",
    method: Literal["auto", "scan", "lanes", "filter", "renewal"] = "auto",
    near: Model | None = None,
) -> Array:
    """Σ log λ(t_i) - ∫ λ over the window, as a scalar. Series in a stack or a list add up.

    For `Counts` it is the log-probability of the reports, without the priors of a fit. `method` may then name the
    likelihood, "filter" or "renewal"; by default it is the one in `model.count_likelihood`.

    It works under `jit`, `grad`, `jvp`, `hessian` and `vmap`, in the precision that JAX is set to, with derivatives in
    every float of the model and the events. Traced input out of range gives NaN, and an overflow gives -inf.

    Args:
        model: One model.
        events: Simultaneous events do not excite each other. History excites and adds no term. A model
            without a coupling takes events of all groups as one series.
        integral: "paper" replaces ∫ λ by μT + Σ H(λ_i), which also counts offspring that fall after the window.
        method: "scan" goes through the events one by one, or for a long series with groups in overlapping chunks.
            "lanes" advances parallel-in-time chunks of the series, to the same result; "auto" does so for long series
            under a kernel with a short state. In space, with a heavy tail in time and over 4,096 rows, "auto" samples
            the distant pairs. Outside `jit`, `grad` and `vmap` it then warns if the error may exceed 2; see
            `sampling_error`.
        near: The model that guides those samples, by default `model` rounded. With a fixed one, such as `fit.model`,
            the result is smooth in `model`, as a sampler or an optimiser needs it.

    >>> import recjax as rj
    >>> events = rj.Events.from_times([1.0, 2.0, 2.5], start=0.0, end=3.0)
    >>> round(float(log_likelihood(rj.recursive(mu=0.7, kappa=0.35, beta=1.3, alpha=0.4), events)), 4)
    -3.4106
    """
    if isinstance(events := one_data_set(events), Counts):
        if integral != "exact" or method not in ("auto", "filter", "renewal"):
            raise InputError('For Counts, method is "filter" or "renewal"; integral and others are for event times.')
        check_counts_pair(model, events, stacked=True)
        if method == "filter":
            check_plain(model, events)
        return _of_counts(model, unlabelled(events), method != "renewal" and is_plain(model, events))
    check_pair(model, events)
    check_integral(integral)
    if method not in ("auto", "scan", "lanes"):
        raise InputError(f"method must be 'auto', 'scan' or 'lanes'; got {method!r}.")
    if method == "lanes" and not methods.suits_lanes(model):
        raise InputError("method='lanes' needs one series in time alone, and a kernel with a short state. Use 'auto'.")
    if near is not None and len({jax.tree.structure(near), jax.tree.structure(model)}) > 1:
        raise InputError("near must be a model with the same parts, such as fit.model.")
    checked = method == "auto" and pairwise.is_sampled(model, events) and not is_staged((model, events, near))
    value, error = _total(model, unlabelled(events), integral == "exact", method, checked, near)
    if checked and error > _LARGE_ERROR:
        message = f"This log-likelihood is from sampled sums, and may be off by {error:.1f}. method='scan' is exact."
        warn(message)
    return value


@devices.steered
def sampling_error(model: Model, events: Events, *, near: Model | None = None) -> Array:
    """A bound on the error of `log_likelihood`, estimated from some of the events. 0 unless sums are sampled."""
    check_pair(model, events)
    sampled = pairwise.is_sampled(model, events)
    return _total(model, unlabelled(events), True, "auto", True, near)[1] if sampled else jnp.zeros(())


def check_integral(integral: str) -> None:
    """Refuse an unknown form of the integral."""
    if integral not in ("exact", "paper"):
        raise InputError(f"integral must be 'exact' or 'paper'; got {integral!r}.")


def expanded_log_likelihood(model: Model, events: Events, exact: bool, wanted: Array) -> Array:
    """For a search: the same value, and if `wanted` the same first two derivatives; see `scoring.expanded`."""
    packed = methods.packs(model, events, exact)
    return _added_up(lambda series: (scoring.expanded(model, series, exact, wanted), 0.0), model, events, packed)[0]


@partial(jax.jit, static_argnums=(2, 3, 4))
@modes.boundary
def _total(model: Model, events: Events, exact: bool, method: str, checked: bool, near: Model | None) -> Any:
    """The log-likelihood, and if `checked` the bound on its sampling error."""

    way = methods.chosen(model, events, method, exact)

    def excited(series: Events) -> tuple[Array, Array]:
        if way is Method.SCAN:
            return scan.total(model, series, exact), 0.0
        if scan.applies(model):
            return scoring.total(model, series, exact, way is not Method.CHUNKS), 0.0
        rows = pairwise.Rows.of(model, series) if way is Method.UNSAMPLED else pairwise.rows_for(model, series, near)
        found = pairwise.values(model, rows)
        duration = instants.of_end(series.layout)
        logs, integral = pairwise.terms(model, rows, duration, exact, found)
        return logs.sum() - integral, accuracy.bound(model, rows, duration, found) if checked else 0.0

    return _added_up(excited, model, events, way is Method.PACKED)


def _added_up(excited: Callable[[Events], Any], model: Model, events: Events, packed: bool) -> tuple[Array, Array]:
    """`excited` gives the log-likelihood without the background's integral, and its error; of all if `packed`."""

    def one(series: Events) -> tuple[Array, Array]:
        value, error = (0.0, 0.0) if packed else excited(series)
        value -= background_mass(model, series.start, series.layout.duration).sum()
        return _judged(value, valid(model, series)), error

    value, error = summed(one, events)
    return (_judged(value + excited(events)[0], ~jnp.isnan(value)) if packed else value), error


def _judged(value: Array, fine: Array) -> Array:
    """Multiplying, rather than selecting, makes the derivatives NaN too."""
    return jnp.where(fine & ~(value < jnp.inf), -jnp.inf, value * jnp.where(fine, 1.0, jnp.nan))


@precisely
@partial(jax.jit, static_argnums=2)
@modes.boundary
def _of_counts(model: Model, counts: Counts, plain: bool) -> Array:
    def one(series: Counts) -> Array:
        if plain:
            return plain_log_likelihood(model, series)
        return renewal.run(model, series).log_probability.sum()

    value = one(counts) if counts.edges.ndim == 1 else jax.vmap(one)(counts).sum()
    return _judged(value, in_range(model) & ~jnp.isinf(counts.values).any())
