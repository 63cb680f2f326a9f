"""The score of a fit on later data."""

import jax
import numpy as np

from recjax.checks.counts import check_counts
from recjax.data import Counts, Events, in_periods
from recjax.engine.intensity import compensator, intensity
from recjax.errors import InputError
from recjax.fitting.events.shared_places import as_fitted
from recjax.fitting.result import Fit


def before(data: Events | Counts, split: float) -> Events | Counts:
    """The data up to that time."""
    if np.ndim(data.start):
        raise InputError("split needs one series. Leave it out, and hold out whole sequences with where= instead.")
    if not data.start < split < data.end:
        raise InputError("split must lie inside the window of the data. Move it, or widen the window.")
    if isinstance(data, Events):
        return data.window(end=float(np.nextafter(split, -np.inf)))
    if not (periods := int(np.searchsorted(data.edges, split, "right")) - 1):
        raise InputError("No whole period lies before split. Move it later.")
    return in_periods(data, slice(periods))


def held_out(fit: Fit, data: Events | Counts, split: float) -> dict[str, float | None]:
    """The log-likelihood after `split`, given all before it, for each event.

    `temporal` scores the intensity over the whole region and all groups. `spatial` is the rest, and None in time alone.
    """
    given, data = data, fit.aligned(data)
    split += float(data.start - given.start)
    if isinstance(data, Counts):
        late = data.edges[1:] > split
        total, cases = float(check_counts(fit, data).log_scores[late].sum()), int(np.nansum(data.values[late]))
        return {"n_events": cases, "temporal": total / max(cases, 1), "spatial": None, "log_likelihood": total}
    later = as_fitted(fit, data).window(start=split)
    if not later.total:
        raise InputError("No event comes after split. Move it earlier.")
    with jax.enable_x64(True):
        expected, logs = np.sum(compensator(fit.model, later, later.end)), np.log(intensity(fit.model, later))
        rates = np.reshape(intensity(fit.model, later, later.to_numpy()), (later.total, -1)).sum(axis=1)
    total, temporal = float(logs.sum() - expected), float(np.log(rates).sum() - expected) / later.total
    spatial = None if fit.model.space is None else total / later.total - temporal
    return {"n_events": later.total, "temporal": temporal, "spatial": spatial, "log_likelihood": total}
