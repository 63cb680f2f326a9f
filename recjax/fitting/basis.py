"""What R, a nowcast or a forecast rests on: a fit, a sampler's draws or a solution, with data that suit it."""

from typing import Any

import jax

from recjax.core import is_staged
from recjax.data import Counts
from recjax.engine.host import counts_on_host
from recjax.engine.validation import check_counts_pair
from recjax.errors import InputError
from recjax.fitting.posterior import Solution
from recjax.fitting.result import Fit, counts_of, data_of, doubts_of
from recjax.fitting.sampling import Draws, fit_of


def basis_of(
    given: Fit | Draws | Solution, data: Any, result: str, kind: type | None = None
) -> tuple[Any, Any, list[str]]:
    """The `Fit` or the `Solution`; the data, which must be `Counts` if that is the `kind`; and the `result`'s warnings."""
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
    is_counts = kind is Counts or isinstance(data_of(fit, data), Counts)
    data = counts_of(fit, data) if is_counts else data_of(fit, data)
    return fit, data, found + doubts_of(fit, data, result)
