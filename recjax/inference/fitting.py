"""The front door for fitting."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax

from recjax._pytree import is_traced
from recjax.data.counts import Counts
from recjax.data.events import Events
from recjax.errors import InputError, RecjaxWarning
from recjax.inference.event_fit import fit_events
from recjax.inference.result import Fit
from recjax.model.model import Model, recursive


def fit(
    data: Events | Counts | Sequence[Events],
    model: Model | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    integral: Literal["exact", "paper"] = "exact",
    optimizer: Any = None,
    max_iterations: int | None = None,
) -> Fit:
    """Fit a model by maximum likelihood, in float64 whatever JAX is set to.

    Starts come from the data, so any time unit will do. Anything doubtful is in `fit.warnings`, and is also raised as
    a `RecjaxWarning`. For use under `jit` or `vmap`, see `recjax.solve`.

    Args:
        data: Events, a list of independent series of them, or counts.
        model: The form to fit; its values are one more start. By default the recursive model with alpha free.
        fixed: Parameters to hold, with their values, such as `{"alpha": 1.0}`.
        integral: As in `recjax.log_likelihood`.
        optimizer: An optax optimiser to use instead of trust-region Newton steps.
        max_iterations: From each start. By default 200, or 5,000 with `optimizer`.

    >>> import jax, recjax as rj
    >>> events = rj.simulate(jax.random.key(0), rj.recursive(mu=0.4, kappa=2.0, beta=1.0, alpha=1.0), end=5000.0)
    >>> result = fit(events)
    >>> result.converged, round(result.params["alpha"])
    (True, 1)
    """
    if is_traced((data, model, fixed)):
        raise InputError("recjax.fit runs on the host. Under jit, vmap or grad, use recjax.solve.")
    if isinstance(data, list | tuple) and data and all(isinstance(series, Events) for series in data):
        data = Events.stack(data)
    if not isinstance(data, Events):
        raise InputError(f"Cannot fit a {type(data).__name__}. Use Events.from_times, Counts.from_bins or recjax.read.")
    with jax.enable_x64(True):
        result = fit_events(data, model or recursive(1.0, 1.0, 1.0, 1.0), fixed, integral, optimizer, max_iterations)
    for message in result.warnings:
        warnings.warn(message, RecjaxWarning, stacklevel=2)
    return result
