"""Host-side checks that events and counts share."""

import numpy as np

from recjax.errors import InputError


def as_numbers(values: object, name: str) -> np.ndarray:
    """A float64 copy, with NaN where masked. Dates are refused, as NumPy would make them ticks of an unstated unit."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "mMc":
            array = array.astype(np.float64)
            if isinstance(values, np.ma.MaskedArray):
                array[np.ma.getmaskarray(values)] = np.nan
            return array
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be real numbers. For dates or tables, use recjax.read.")


def as_finite(values: object, name: str, ndim: int) -> np.ndarray:
    """A finite float64 array with `ndim` axes."""
    array = as_numbers(values, name)
    if array.ndim != ndim:
        raise InputError(f"{name} must have {ndim} axes; got shape {array.shape}.")
    bad = np.argwhere(~np.isfinite(array))
    if len(bad):
        where = f"{name}{bad[0].tolist()}" if ndim else name
        masked = isinstance(values, np.ma.MaskedArray) and np.ma.getmaskarray(values)[tuple(bad[0])]
        raise InputError(f"{where} is {'masked' if masked else array[tuple(bad[0])]}. Give finite numbers.")
    return array
