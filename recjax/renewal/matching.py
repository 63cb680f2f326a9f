"""First guesses at how each further stream follows the first. A search from no delay often stops in a false mode."""

from typing import Any

import numpy as np

from recjax.core import Array, is_traced
from recjax.core.compiling import array_module
from recjax.data import Counts
from recjax.errors import InputError

_MOST_LAGS = 32
_CREDIBLE = 10.0  # cases in either stream, at which a group's own ratio has half the weight


def matched_streams(counts: Counts, sizes: Array, width: Array) -> tuple[Array, Array]:
    """Each stream's lag in periods, if a generation lasts `width` of them; and each group's ratio at that lag."""
    xp, lags, ratios = array_module((counts, width)), [], []
    first = counts.values.reshape(-1, counts.edges.shape[-1] - 1, len(sizes))
    steps = np.arange(min(first.shape[1] // 3, _MOST_LAGS) + 1)
    for stream in counts.further or ():
        earlier = xp.pad(first, [(0, 0), (len(steps), 0), (0, 0)], constant_values=np.nan)
        earlier = earlier[:, len(steps) + np.arange(first.shape[1]) - steps[:, None]].swapaxes(0, 1)
        later = stream.values.reshape(first.shape)
        both = ~xp.isnan(earlier + later)
        if not is_traced(counts) and not np.any(both & (earlier > 0)):
            raise InputError("A stream has no report where the first has a case, so their ratio is unknown.")
        earlier, later = (xp.where(both, each, 0.0) for each in (earlier, later))
        ratio = _ratios(xp, earlier.sum(axis=(1, 2)), later.sum(axis=(1, 2)), 1 / sizes if stream.proportion else 1.0)
        errors = xp.sqrt(later.sum(axis=-1)) - xp.sqrt(xp.sum(earlier * ratio[:, None, None], axis=-1))
        periods = both.any(axis=-1).sum(axis=(1, 2))
        misfit = xp.sum(errors**2, axis=(1, 2)) / (xp.sum(later, axis=(1, 2, 3)) + 1e-9) + 1e-12
        cost = periods.max() * xp.log(misfit) + (steps / (2 * width)) ** 2
        best = xp.argmin(xp.where(2 * periods >= periods.max(), cost, np.inf))
        lags.append(best)
        ratios.append(ratio[best])
    return xp.array(lags, float), xp.array(ratios, float).reshape(-1, len(sizes))


def _ratios(xp: Any, cases: Array, reports: Array, usual: Array) -> Array:
    """By lag and group, pulled towards a multiple of the `usual` one."""
    pooled = usual * (xp.sum(reports / usual, axis=1, keepdims=True) + 0.5) / (cases.sum(axis=1, keepdims=True) + 0.5)
    weight = _CREDIBLE * xp.maximum(1 / pooled, 1.0)
    return (reports + weight * pooled) / (cases + weight)
