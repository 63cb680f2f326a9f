"""Bringing a model and events to the host in float64, in shapes that share compiled code."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from recjax.core import Array, is_traced
from recjax.data import Counts, Events, Sequences, padded_size
from recjax.engine.summation.pairwise import is_sampled
from recjax.engine.validation import check_pair
from recjax.errors import InputError
from recjax.model import Model, Unconstrained, unflatten, values_at

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_host(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function of `model` and `events` in float64 whatever JAX is set to, after checking the pair."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        given = inspect.signature(function).bind(*args, **kwargs)
        model, events = given.arguments["model"], given.arguments["events"]
        if is_traced((args, kwargs)):
            raise InputError(f"{function.__name__} runs on the host, so it cannot be used under jit, vmap or grad.")
        with jax.enable_x64(True):
            check_pair(model, events)
            unpadded = is_sampled(model, events) and not np.ndim(events.count)  # padding would change the draws
            given.arguments.update(model=in_float64(model), events=events.window() if unpadded else prepared(events))
            return function(*given.args, **given.kwargs)

    return wrapped


def in_float64(model: Model) -> Model:
    """The model with new NumPy leaves, which JAX cannot have met in float32."""
    return jax.tree.map(lambda leaf: np.array(leaf, np.float64), model)


def model_at(mapping: Unconstrained, x: np.ndarray) -> Model:
    """The model of a vector, on the host."""
    return in_float64(unflatten(mapping.template, values_at(mapping, x)[0]))


def prepared(events: Events, growth: int = 2) -> Events:
    """The events in float64, padded to one of a few sizes that are `growth` apart; at 1, not padded."""
    if isinstance(events, Sequences):
        return events if events.times.dtype == np.float64 else Sequences.of(events.unstack())
    events = jax.tree.map(np.asarray, events)  # without copies, so `times` and `_elapsed` can stay one array
    if events.times.dtype != np.float64:
        series = [one.window() for one in events.unstack()]
        events = Events.stack(series) if np.ndim(events.count) else series[0]
    if events.history is not None:
        events = events._replace(history=events.history.pad(padded_size(np.max(events.history.count), 2)))
    return events.pad(padded_size(np.max(events.count), growth) if growth > 1 else int(np.max(events.count)))


def single_series(events: Events) -> Events:
    """Refuse stacked series."""
    if np.ndim(events.count):
        raise InputError("These Events hold several series. Take one at a time from events.unstack().")
    return events


def finite(values: Array) -> np.ndarray:
    """On the host; or an error if the model has overflowed."""
    if not np.isfinite(values).all():
        raise InputError("The model's intensity overflows on these events. Check its parameters.")
    return np.asarray(values)


def counts_on_host(counts: Counts) -> Counts:
    """With float64 NumPy leaves."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), counts)
