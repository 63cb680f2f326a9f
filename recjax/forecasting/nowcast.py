"""What periods will add up to once their late reports are in."""

import jax

from recjax.core import Array, check_key, devices, whole
from recjax.core.compiling import array_module
from recjax.data import Counts
from recjax.data.streams import each_alone
from recjax.errors import InputError, warn
from recjax.fitting.basis import basis_of, ensemble_of
from recjax.fitting.posterior import Solution
from recjax.fitting.result import Fit
from recjax.fitting.sampling import Draws
from recjax.forecasting.forecast import MOST_PATHS, Forecast, of_counts
from recjax.forecasting.from_counts import Paths
from recjax.model.variation import term

_MOST_NUMBERS = 2**28


@devices.steered
def nowcast(
    key: Array,
    fit: Fit | Draws | Solution,
    counts: Counts | None = None,
    *,
    periods: int | None = None,
    paths: int = 4000,
) -> Forecast:
    """What each period will add up to once its late reports are in, as a `Forecast` of the periods of the counts.

    A complete period keeps its count in every path, and an unreported one is drawn from the model. With the same key
    and number of paths, each path goes on in the same path of `recjax.forecast`.

    Args:
        key: A JAX random key.
        fit: To counts with `reports`, or with a `reporting_delay`; or the draws of `recjax.sample` from such a fit;
            or a `Solution`, as in `recjax.forecast`.
        counts: By default those that were fitted.
        periods: How many of the last periods; by default all.
        paths: How many draws.

    >>> import jax, numpy as np, recjax as rj
    >>> counts = rj.Counts.from_bins(range(21), [40] * 18 + [33, 14])
    >>> fit = rj.fit(counts, generation_time=(3.0, 1.0), reporting_delay=(1.0, 1.0))
    >>> np.round(nowcast(jax.random.key(0), fit, periods=3).quantile(0.5), -1)
    array([40., 40., 40.])
    """
    check_key(key)
    fit, counts, found = basis_of(fit, counts, "the nowcast", Counts)
    paths = whole(paths, "paths", 1, MOST_PATHS)
    streams = each_alone(counts)
    if all(one.reports is None for one in streams) and term(fit.model.reporting, "reporting_delay", None) is None:
        raise InputError(
            "A nowcast needs to know how late reports are. Read the counts with reported= or versions=, or fit them "
            "with reporting_delay=."
        )
    if isinstance(fit, Fit) and fit.method != "renewal":
        raise InputError('A nowcast needs a fit by method="renewal". Fit these counts again.')
    length = len(counts.values)
    kept = slice(0 if periods is None else max(length - whole(periods, "periods", 1), 0), length)
    if paths * (size := len(streams) * counts.values[kept].size) > _MOST_NUMBERS:
        raise InputError(f"{paths:,} paths of {size:,} counts are too many. Lower periods= or paths=.")
    with jax.enable_x64(True):
        drawn = ensemble_of(fit, counts).backward(key, kept, paths)
    for message in found:
        warn(message)
    each = Paths(list(drawn.reports.transpose(2, 0, 1, 3)), array_module(drawn).exp(drawn.log_r))
    return of_counts(each, counts.edges[kept.start :], fit.model, counts, found)
