"""The cases expected in each cell of a grid over the region, on the host."""

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.core.compiling import in_batches
from recjax.data import regions
from recjax.engine.summation.kernel_table import Spread, at_positive
from recjax.model import Model, group_count, growth_of, member, over_groups, spatial, to_each_group
from recjax.model.patterns import cell_centres

_BAND = 0.25  # in the log of a kernel's width: sources within one band share a kernel
_AT_ONCE = 256  # places


def cell_edges(model: Model, cells: int) -> np.ndarray:
    """Shape (2, cells + 1)."""
    assert model.space is not None
    return np.linspace(model.space.region[:, 0], model.space.region[:, 1], cells + 1).T


def expected_in_cells(
    model: Model, cells: int, start: float, end: float, places: np.ndarray, marks: Array, sent: np.ndarray
) -> np.ndarray:
    """Shape (cells, cells): the background's cases from `start` to `end`, and the sources' offspring, of all groups.

    Each source counts from the centre of its cell. `sent` has a row of the sources' offspring for each group.
    """
    edges, total = cell_edges(model, cells), np.zeros((cells, cells))
    for group in range(max(group_count(model), 1)):
        one = jax.device_get(member(model, group))
        assert one.space is not None
        inside = regions.shares_inside(one.space.outline(), edges)
        if one.pattern is None:
            shares = inside * np.asarray(one.space.background_density(cell_centres(edges)))
        else:
            shares = one.pattern.in_cells(edges, inside)
        shares, growth = shares / max(shares.sum(), 1e-300), growth_of(one)
        total += shares * one.space.area * float(one.background.integral(start, end - start))
        widths = 0 * sent[0] if one.marks is None or growth is None else growth / 2 * (marks - one.marks.reference)
        for band in np.unique(bands := np.round(widths / _BAND)[sent[group] > 0]):
            own = np.flatnonzero(sent[group] > 0)[bands == band]
            stretch = np.exp(np.average(widths[own], weights=sent[group, own]))
            total += _spread_out(one.space, edges, inside, places[own], sent[group, own], stretch)
    return total


def _spread_out(
    space: spatial.Space, edges: np.ndarray, inside: np.ndarray, places: Array, sent: Array, stretch: float
) -> np.ndarray:
    """The sources of each cell keep their true mass inside the region, however coarse the grid is beside its coasts."""
    from scipy.signal import fftconvolve

    if isinstance(space, spatial.Uniform):
        return sent.sum() * inside / inside.sum()
    shares = np.array(_shares(space, np.diff(edges)[:, 0] / stretch, np.arange(1 - len(inside), len(inside))))
    # Sources beyond the grid, as in a history, count from its edge.
    on_grid = np.clip(places, edges[:, 0], edges[:, -1])
    caused, *sums = (np.histogramdd(on_grid, list(edges), weights=sent * each)[0] for each in (1, *places.T))
    used, kept = caused > 0, fftconvolve(inside, shares[::-1, ::-1], "same")
    middles = np.column_stack([total[used] / caused[used] for total in sums])
    masses = in_batches(lambda batch: _mass(space, batch, None if stretch == 1 else stretch), middles, _AT_ONCE)
    caused[used] *= masses / np.maximum(kept[used], 1e-9)
    return inside * np.maximum(fftconvolve(caused, shares, "same"), 0.0)


@jax.jit
def _mass(space: spatial.Space, places: Array, stretch: Array | None) -> Array:
    return space.mass(places) if stretch is None else spatial.stretched_mass(space, places, stretch)


@jax.jit
def _shares(space: spatial.Space, sides: Array, steps: Array) -> Array:
    """A kernel narrower than a cell is badly sampled, so the central cell takes whatever mass the others leave."""
    shares = Spread(space, None).density(tuple(jnp.meshgrid(steps * sides[0], steps * sides[1], indexing="ij")))
    shares = (shares * sides.prod()).at[(centre := (len(steps) // 2,) * 2)].set(0.0)
    whole = space._replace(region=len(steps) / 2 * sides[:, None] * np.array([-1, 1]), border=None).mass(0 * sides)
    return (shares * jnp.minimum(whole / (shares.sum() + 1e-300), 1.0)).at[centre].set((whole - shares.sum()).clip(0))


@jax.jit
def sent_between(model: Model, times: Array, offspring: Array, group: Array | None, start: Array, end: Array) -> Array:
    """Shape (groups, events): the offspring of events with this H that are due in each group from `start` to `end`."""

    def due(one: Model, sent: Array) -> Array:
        return sent * (at_positive(one.kernel.cdf, end - times) - at_positive(one.kernel.cdf, start - times))

    return over_groups(model, due, to_each_group(model, offspring, group)).reshape(-1, len(times))
