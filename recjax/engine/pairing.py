"""Checks that a model and events belong together, and runs a function over stacked series."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from recjax._pytree import Array, is_traced
from recjax.data.events import Events
from recjax.errors import InputError
from recjax.model.kernels import Exponential
from recjax.model.model import Model


def check_model(model: Model) -> None:
    """Refuse anything but one model."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model, such as recjax.recursive(...) or fit.model; got {type(model).__name__}.")
    single = {"mu", "kappa", "alpha"} | ({"beta"} if isinstance(model.kernel, Exponential) else set())
    for name, value in model.params.items():
        if name in single and np.ndim(value):
            raise InputError(f"{name} must be one number; got shape {value.shape}. Use jax.vmap for many models.")


def check_window(model: Model, start: Array, end: Array) -> None:
    """Refuse a window in which the background is not known."""
    if not is_traced((model.background, start, end)):
        first, last = model.background.domain()
        if np.min(start) < first or np.max(end) > last:
            raise InputError(
                f"The background's covariates cover [{first:g}, {last:g}], not the window "
                f"[{np.min(start):g}, {np.max(end):g}]. Extend them or narrow the window."
            )


def check_pair(model: Model, events: Events) -> None:
    """Refuse events that the model cannot describe. Checks of values are skipped for tracers; see `valid`."""
    check_model(model)
    if not isinstance(events, Events):
        raise InputError(f"Expected Events, from Events.from_times or Counts.spread; got {type(events).__name__}.")
    check_window(model, events.start, events.end)
    if model.marks is not None and events.marks is None:
        raise InputError("The model has a MarkScaling, but the events have no marks. Give marks= with the events.")
    if model.space is None:
        return
    if events.locations is None or events.locations.shape[-1] != model.space.dimensions:
        raise InputError(f"The model's space needs events with {model.space.dimensions} coordinates. Give locations=.")
    if not is_traced((model.space.region, events)):
        outside = _outside(model, jax.device_get(events), np)
        if outside.any():
            raise InputError(
                f"{outside.sum()} events lie outside the region, the first at "
                f"{np.asarray(events.locations)[outside][0].tolist()}. Widen the region or drop them."
            )


def valid(model: Model, events: Events) -> Array:
    """The checks of values, for tracers: whether the parameters are in range and the events in the model's domain."""
    first, last = model.background.domain()
    fine = model._in_range() & (events.start >= first) & (events.end <= last)
    return fine if model.space is None else fine & ~_outside(model, events, jnp).any()


def over_series(function: Callable[..., Any], events: Events, *others: Array) -> Any:
    """`function` of each series, on the leading axes that the events and `others` share."""
    for _ in range(np.ndim(events.count)):
        function = jax.vmap(function)
    return function(events, *others)


def _outside(model: Model, events: Events, xp: Any) -> Array:
    assert model.space is not None
    return (xp.arange(events.times.shape[-1]) < events.count[..., None]) & ~model.space.contains(events.locations)
