"""Time units, and the link between numeric times and calendar dates."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from recjax.errors import InputError

SECONDS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 7 * 86400.0,
    "month": 365.25 / 12 * 86400.0,
    "year": 365.25 * 86400.0,
}


def checked_clock(time_unit: str | None, origin: object) -> tuple[str | None, str | None]:
    """The unit in the singular and the origin as an ISO string. Any unit will do unless there is an origin."""
    if not isinstance(time_unit, str | None):
        raise InputError(f"time_unit must be the name of a unit, such as 'day' or 'week'; got {time_unit!r}.")
    if time_unit is not None and time_unit.strip().lower().removesuffix("s") in SECONDS:
        time_unit = time_unit.strip().lower().removesuffix("s")
    if origin is None:
        return time_unit, None
    if time_unit not in SECONDS:
        raise InputError(f"Dates need time_unit to be one of {', '.join(SECONDS)}; got {time_unit!r}.")
    try:
        return time_unit, str(np.datetime64(str(origin)))
    except ValueError:
        raise InputError(f"origin {origin!r} is not a date. Write it like 2024-01-31.") from None


def to_dates(times: ArrayLike, time_unit: str | None, origin: str | None) -> np.ndarray:
    """Numeric times as `datetime64[ms]`."""
    if origin is None or time_unit is None:
        raise InputError("These data have no calendar. Give origin= and time_unit= when you create them.")
    milliseconds = np.round(np.asarray(times, float) * SECONDS[time_unit] * 1000)
    return np.datetime64(origin, "ms") + milliseconds.astype("timedelta64[ms]")


def moment(value: Any, time_unit: str | None, origin: str | None, name: str) -> float:
    """A time, or a date as one."""
    if isinstance(value, int | float | np.integer | np.floating):
        return float(value)
    try:
        date = np.datetime64(value)
    except ValueError:
        raise InputError(f"{name} must be a time, or a date such as 1935-01-01; got {value!r}.") from None
    if name == "end":  # a year or a day runs to its last moment
        date = date + np.ones((), date.dtype.str.replace("M8", "m8")) - np.timedelta64(1, "ms")
    return float(from_dates(date, time_unit, origin))


def from_dates(dates: ArrayLike, time_unit: str | None, origin: str | None) -> np.ndarray:
    """Dates, or ISO strings, as numeric times."""
    elapsed = np.asarray(dates, "datetime64[us]") - to_dates(0.0, time_unit, origin)
    return elapsed / np.timedelta64(1, "s") / SECONDS[str(time_unit)]
