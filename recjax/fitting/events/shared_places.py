"""Events at the very same place, onto which a spatial kernel would shrink without limit."""

from functools import partial
from typing import Any

import numpy as np

from recjax.core import as_finite
from recjax.data import Events, columns_with_history, one_data_set, regions
from recjax.data.jitter import moved_within, repeats_of
from recjax.errors import InputError
from recjax.fitting.result import Fit
from recjax.model import Model, entries, has_zones, over_groups


def has_free_scale(model: Model, free: tuple[str, ...]) -> bool:
    """Whether a length of the spatial kernel is fitted."""
    return model.space is not None and any(item.space for name, item in entries(model).items() if name in free)


def precision_of(events: Events, given: float | None) -> float:
    """As given; or else the median distance from a shared place to the next place. It is 0 if none is shared."""
    from scipy.spatial import KDTree

    if given is not None and not as_finite(given, "precision", 0) >= 0:
        raise InputError(f"precision must be a length, or 0 to move no event; got {given}.")
    every = [columns_with_history(series)["locations"] for series in events.unstack()]
    shared = np.unique(np.concatenate([places[repeats_of(places)] for places in every]), axis=0)
    places = np.unique(np.concatenate(every), axis=0)
    if given is not None or not len(shared) or len(places) < 2:
        return float(given or 0)
    return float(np.median(KDTree(places).query(shared, 2)[0][:, 1]))


def parted(model: Model, events: Events, precision: float) -> Any:
    """Each event at an earlier one's place, moved at random within a square of this side, and within its region."""
    if not precision or model.space is None:
        return events
    space, moved = model.space, []
    for series in events.unstack():
        contains = space.contains if space.border is None else partial(regions.covers, space.outline())
        if has_zones(model):
            zones = [regions.from_sides(zone) for zone in np.asarray(space.border)]
            contains = partial(_in_own_zone, zones, columns_with_history(series)["group"])
        moved.append(moved_within(series, precision / 2, 0, contains, repeats=True))
    return one_data_set(moved) if np.ndim(events.count) else moved[0]


def as_fitted(fit: Fit, events: Events) -> Events:
    """Other events, parted as the fit's own were."""
    return parted(fit.model, events, fit.details.get("precision", 0.0))


def _in_own_zone(zones: list[regions.Shape], group: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.array([regions.covers(zone, places) for zone in zones])[group, np.arange(len(group))]


def as_narrow_as(model: Model, distance: float, share: float = 0.5) -> bool:
    """Whether a spatial kernel has fallen below this share of its peak at that distance."""
    if model.space is None:
        return False
    offsets = np.outer([0, distance], np.eye(model.space.dimensions)[0])
    peak, beside = np.asarray(over_groups(model, lambda one: one.space.density(offsets))).reshape(-1, 2).T
    return not np.all(beside > share * peak)


def findings(model: Model, given: Events, precision: float) -> tuple[list[str], bool]:
    """The warnings about the events as they were given, and whether the kernel has shrunk onto them."""
    every = [columns_with_history(series)["locations"] for series in given.unstack()]
    if not (repeats := sum(int(repeats_of(places).sum()) for places in every)):
        return [], False
    opening = f"{repeats:,} events share their coordinates with an earlier one"
    if precision:
        found = (
            f"{opening}. Places were taken to be precise to {precision:.3g} {given.space_unit or 'units'}, "
            "and each of those events was moved at random by up to half of that. precision= sets that distance."
        )
        if repeats > 0.05 * given.total and as_narrow_as(model, precision):
            found += " The kernel's peak is as narrow, so it says only that cases recur at the same coordinates."
        return [found], False
    from scipy.spatial import KDTree

    places = np.unique(np.concatenate(every), axis=0)
    degenerate = as_narrow_as(model, min(KDTree(places).query(places, 2)[0][:, 1].min(), 1e150), 1e-3)
    state = "The fit is degenerate: the kernel has shrunk onto them." if degenerate else "This is only a local maximum."
    return [
        f"{opening}, so the likelihood grows without limit as the spatial kernel narrows. {state} Fix the kernel's "
        "scale, or give the precision of the places."
    ], degenerate
