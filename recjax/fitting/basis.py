"""What R, a nowcast or a forecast rests on: a fit, a sampler's draws or a solution, with data that suit it."""

from typing import Any

import jax
import numpy as np

from recjax.core import is_staged
from recjax.data import Counts
from recjax.engine.host import counts_on_host, in_float64
from recjax.engine.validation import check_counts_pair
from recjax.errors import InputError
from recjax.fitting.draws import draw_vectors, estimate_of, plausible
from recjax.fitting.posterior import Solution
from recjax.fitting.result import Fit, counts_of, data_of, doubts_of
from recjax.fitting.sampling import Draws, fit_of
from recjax.model import Unconstrained
from recjax.renewal.ensemble import Ensemble


def basis_of(
    given: Fit | Draws | Solution, data: Any, result: str, kind: type | None = None
) -> tuple[Any, Any, list[str]]:
    """The `Fit` or the `Solution`; the data, which must be of any `kind` given; and the `result`'s warnings."""
    if isinstance(given, Solution):
        if not isinstance(data, Counts):
            raise InputError("A Solution holds no data. Pass its Counts after it; for event times, use recjax.fit.")
        if given.vector.ndim > 1:
            raise InputError(
                "This Solution holds several fits. Call the function inside the jax.vmap that solves them."
            )
        check_counts_pair(given.model, data)
        if is_staged((given, data)) and not jax.enable_x64.value:
            raise InputError(
                f'Under jit or vmap, {result} needs float64. Call jax.config.update("jax_enable_x64", True).'
            )
        return given, data if is_staged(data) else counts_on_host(data), []
    fit, found = fit_of(given, result[0].upper() + result[1:])
    if is_staged(data):
        raise InputError(f"Under jit or vmap, {result} needs the Solution of recjax.solve, and not a Fit.")
    is_counts = kind is Counts or isinstance(getattr(fit, "data", None) if data is None else data, Counts)
    data = counts_of(fit, data) if is_counts else data_of(fit, data)
    return fit, data, found + doubts_of(fit, data, result)


def ensemble_of(fit: Fit | Solution, counts: Counts) -> Ensemble:
    """The renewal model at a sampler's draws, or at the fit's own. A fit that has none gets plausible normal ones."""
    if not isinstance(fit, Fit):
        if fit.draws is None:
            raise InputError('This needs a solution of counts by method="renewal". Else give a Fit.')
        return Ensemble.of(Unconstrained(fit.model, tuple(fit.params)), fit.draws, counts)
    mapping = Unconstrained(in_float64(fit.model), fit.free)
    if fit.sampled is None and "draws" in fit.details:
        return Ensemble.of(mapping, np.array(fit.details["draws"], float), counts)
    found = Ensemble.of(mapping, draw_vectors(np.random.default_rng(0), fit, *estimate_of(fit)), counts)
    if fit.sampled is not None:
        return found
    kept = plausible(fit, found.log_likelihoods(), len(fit.free), 1 / fit.details.get("power", 1.0))
    return found._replace(vectors=found.vectors[kept])
