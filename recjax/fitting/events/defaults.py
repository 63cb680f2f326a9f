"""The model that events get by default, and the objective that a model gets."""

import numpy as np

from recjax.core import is_traced
from recjax.data import Counts, Events, unlabelled
from recjax.engine.likelihood import check_integral
from recjax.engine.validation import check_model, check_pair
from recjax.errors import InputError
from recjax.fitting.events.coupled import CoupledObjective
from recjax.fitting.events.objective import EventObjective
from recjax.fitting.objective import Options
from recjax.fitting.priors import checked_priors, entries_named
from recjax.model import Model, coupled, couplings, kernels, recursive, unconstrain

MOST_PARAMETERS = 1500


def event_objective(events: Events, model: Model, options: Options) -> EventObjective:
    """Check the arguments of a fit and put them together."""
    check_model(model)
    check_integral(options.integral)
    mapping = unconstrain(model, options.fixed)
    check_pair(mapping.template, events)
    mu = mapping.template.params.get("mu", 1.0)
    if not is_traced((mu, events)) and not np.any(mu) and not entries_named(mapping, "mu").any():
        seeded = False if events.history is None else np.asarray(events.history.count) > 0
        if unseeded := np.sum((np.asarray(events.count) > 0) & ~np.asarray(seeded)):
            raise InputError(
                f"With mu = 0 nothing can cause the first event of {unseeded:,} series. Make that event the history, "
                'as in Events.from_times(times[1:], times[0], end, history=times[:1]), or read with start="first".'
            )
        if (
            isinstance(model.kernel, kernels.Histogram)
            and (gap := np.max(events.layout.gaps)) > model.kernel.breaks[-1]
        ):
            raise InputError(f"With mu = 0 nothing can cause the event after a gap of {gap:.4g}. Extend the breaks.")
    if model.coupling is not None and len(mapping.names) > MOST_PARAMETERS:
        raise InputError(
            f"{len(mapping.names):,} free parameters are too many (limit {MOST_PARAMETERS:,}). Use a coupling with "
            "structure, such as couplings.Uniform, or give the matrix structural zeros."
        )
    kind = EventObjective if model.coupling is None else CoupledObjective
    return kind(mapping, unlabelled(events), checked_priors(mapping, options.priors), integral=options.integral)


def default_model(data: Events | Counts) -> Model:
    """The recursive model. Groups get a background each, and a free matrix if they are few; see `default_coupling`."""
    if not getattr(data, "groups", None):
        return recursive(1.0, 1.0, 1.0, 1.0)
    return coupled(np.ones(len(data.groups or ())), default_coupling(data), 1.0, 1.0)


def default_coupling(data: Events | Counts) -> couplings.Coupling:
    """A free matrix for up to 12 groups with 20 cases for each entry; otherwise own plus everyone else."""
    size = len(data.groups or ())
    if size == 1 or (size <= 12 and (is_traced(data) or data.total >= 20 * size**2)):
        return couplings.Matrix(np.full((size, size), 0.5 / size))
    return couplings.Uniform(0.5, 0.1, np.ones(size) if data.population is None else data.population)
