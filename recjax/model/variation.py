"""How real counts depart from the plain model. docs/counts.md has the equations.

A term whose parameter is None is absent. These parts act on counts alone.
"""

from typing import Any

import numpy as np

from recjax.core import Array, as_numbers, is_traced, static, whole
from recjax.errors import InputError
from recjax.model.kernels import Gamma
from recjax.model.part import Part, parameter

OF_STREAMS = ("ratio", "delay", "spread", "error", "clustering", "drift", "persistence")


class _Optional(Part):
    def _together(self, *names: str) -> None:
        if len({getattr(self, name) is None for name in names}) > 1:
            raise InputError(f"Give {' and '.join(names)} together, or none of them.")


def _size(meaning: str) -> Any:
    return parameter(0, closed=True, default=None, meaning=meaning)


def _time(meaning: str) -> Any:
    return parameter(0, time=1, default=None, meaning=meaning)


class Transmission(_Optional):
    """What multiplies H besides the model's own parts. Goes in `Model(transmission=...)`.

    Each drift is a latent stationary AR(1) process in log transmission, and its persistence is its correlation time.
    `shock` and `clustering` are process noise. A jump is a step in the slow drift.

    Attributes:
        year: The length of the cycle of `season`, whose rows are the cosine and sine terms of each harmonic.
        covariates: Shape (periods, k) or (periods, groups, k), between `covariate_edges`. The first and last rows hold
            before and after those.
        usual_rate: The rate of cases, in a group of size 1, at which `depletion` has no effect.
        sizes: Each group's size relative to the mean. H sees rates divided by it, and a shared mu is multiplied by it.
        lags: How many periods the kernel reaches. Its tail beyond them falls in the last.

    >>> Transmission(drift=0.2, persistence=30.0).declarations().keys()
    dict_keys(['drift', 'persistence'])
    """

    drift: Array = _size("standard deviation of a group's own AR(1) drift in log transmission")
    persistence: Array = _time("time over which that drift fades by a factor of e")
    slow_drift: Array = _size("standard deviation of a second AR(1) drift of each group, for lasting differences")
    slow_persistence: Array = _time("time over which the slow drift fades by a factor of e")
    common_drift: Array = _size("standard deviation of the AR(1) drift in log transmission that all groups share")
    common_persistence: Array = _time("time over which the common drift fades by a factor of e")
    shock: Array = _size("relative noise in a period's new cases, which later periods inherit")
    clustering: Array = _size("extra variance of a period's new cases, relative to the Poisson variance")
    mu_spread: Array = _size("relative standard deviation of the background between groups")
    season: Array = parameter(default=None, meaning="cosine (0) or sine (1) term of a yearly cycle in log transmission")
    covariate_effects: Array = parameter(
        default=None, meaning="change in log transmission for each unit of a covariate"
    )
    depletion: Array = _size("elasticity with which transmission falls as recent cases rise above the usual rate")
    waning: Array = _time("time over which the effect of past cases fades by a factor of e")
    depleted: Array = _size("rate of cases before the window, relative to the usual rate")
    year: Array = None
    covariates: Array = None
    covariate_edges: Array = None
    usual_rate: Array = None
    sizes: Array = None
    lags: int = static(32)
    jump_rate: Array = parameter(
        0, closed=True, time=-1, default=None, meaning="rate of abrupt changes in a group's transmission"
    )
    common_slow_drift: Array = _size("standard deviation of a second AR(1) drift that all groups share")
    common_slow_persistence: Array = _time("time over which the slow common drift fades by a factor of e")

    def check(self) -> None:
        object.__setattr__(self, "lags", whole(self.lags, "lags", 1, 1000))
        self._together("drift", "persistence")
        self._together("common_drift", "common_persistence")
        self._together("slow_drift", "slow_persistence")
        self._together("common_slow_drift", "common_slow_persistence")
        self._together("season", "year")
        if self.common_slow_drift is not None and self.common_drift is None:
            raise InputError("common_slow_drift is a second common drift. Give common_drift with it.")
        if self.jump_rate is not None and self.slow_drift is None:
            raise InputError("Jumps are steps in the slow drift. Give slow_drift and slow_persistence with jump_rate.")
        self._together("covariate_effects", "covariates", "covariate_edges")
        self._together("depletion", "waning", "depleted", "usual_rate")
        if self.season is not None and np.shape(self.season)[1:] != (2,):
            raise InputError("season must have a row for each harmonic, with its cosine and its sine term.")
        if self.covariates is not None:
            shape = np.shape(self.covariates)
            if len(shape) not in (2, 3) or (shape[0], shape[-1:]) != (
                len(self.covariate_edges) - 1,
                np.shape(self.covariate_effects),
            ):
                raise InputError(
                    f"covariates need a row for each period and a column for each effect; got shape {shape}."
                )
            if not is_traced(self.covariates) and not np.isfinite(self.covariates).all():
                raise InputError("The covariates must be finite. Fill in the missing ones.")
        for name in ("year", "usual_rate", "sizes"):
            if (
                (value := getattr(self, name)) is not None
                and not is_traced(value)
                and not np.all((value > 0) & (value < np.inf))
            ):
                raise InputError(f"{name} must be finite and above 0.")


class Reporting(_Optional):
    """How a report differs from the cases that go on to infect. Goes in `Model(reporting=...)`.

    This is the observation model. `unseen` acts as one minus the ascertainment, but is fitted to the noise alone.
    `error` is observation noise, and `stray` is the weight of the outliers in a mixture.

    Attributes:
        day: The length of a day. `weekdays[i]` belongs to the days that begin at times (i + 7n) `day`.
        stray_tail: An outlier follows a Lomax law with this tail index, by default 3, and says nothing of the cases.
        reporting_delay: The known mean and standard deviation of the time until a case is reported, for counts that
            are dated by something earlier, such as onset. The last periods are then incomplete.
        incubation: Those of the time from infection to the date by which a case is counted. R and scenarios are
            then dated by infection.
        stream_scales: Shape (further streams, groups): each group's known factor on `stream_ratio`. Every parameter
            whose name starts with `stream_` lists a number for each stream after the first.
    """

    unseen: Array = parameter(
        0,
        1,
        closed=True,
        default=None,
        meaning="share of a report's chance variation that later periods do not inherit",
    )
    error: Array = _size("relative noise in each report, which later periods do not inherit")
    stray: Array = parameter(
        0, 1, closed=True, default=None, meaning="share of reports that are outliers, such as backlogs"
    )
    weekdays: Array = parameter(default=None, meaning="log factor on the reports of a day of the week")
    day: Array = None
    stray_tail: Array = None
    reporting_delay: Array = None
    incubation: Array = None
    stream_ratio: Array = parameter(0, default=None, meaning="usual reports in a further stream for each in the first")
    stream_delay: Array = parameter(
        time=1, default=None, meaning="mean time by which a further stream follows the first; below 0 if it leads"
    )
    stream_spread: Array = parameter(
        0, default=None, meaning="standard deviation of the log of that time plus a period"
    )
    stream_error: Array = _size("relative noise in each report of a further stream")
    stream_clustering: Array = _size(
        "its noise that falls with the number of cases, as a multiple of their Poisson noise"
    )
    stream_drift: Array = _size("standard deviation of a group's AR(1) drift in the log of a stream's ratio")
    stream_persistence: Array = _time("time over which that drift fades by a factor of e")
    stream_step: Array = _size("standard deviation of each period's step in that drift which all groups share")
    stream_scales: Array = None
    shift: Array = parameter(
        0, 1, closed=True, default=None, meaning="chance in each period that the level of the counts shifts for good"
    )

    def check(self) -> None:
        self._together(*(f"stream_{name}" for name in OF_STREAMS))
        shapes = {np.shape(getattr(self, name)) for name in self.declarations() if name.startswith("stream_")}
        if shapes - {(stream_count(self),)}:
            raise InputError("Each stream_ parameter must list one number for each stream after the first.")
        self._together("weekdays", "day")
        if self.weekdays is not None and np.shape(self.weekdays) != (7,):
            raise InputError("weekdays must list seven numbers.")
        if self.stray_tail is not None and not (is_traced(self.stray_tail) or 1 < self.stray_tail < np.inf):
            raise InputError("stray_tail must be finite and above 1.")
        for name in ("reporting_delay", "incubation"):
            if (given := getattr(self, name)) is not None and not is_traced(given):
                gamma_delay(given, name)


def gamma_delay(given: Any, name: str) -> Gamma:
    """The gamma law of this mean and standard deviation."""
    if not is_traced(given):
        given = as_numbers(given, name)
        if given.shape != (2,) or not np.all((given > 0) & (given < np.inf)):
            raise InputError(f"{name} must be a mean and a standard deviation, both above 0, in the data's time unit.")
    return Gamma((given[0] / given[1]) ** 2, given[0] / given[1] ** 2)


def stream_count(reporting: Any) -> int:
    """How many streams after the first the part describes."""
    return int(np.size(term(reporting, "stream_ratio", ())))


def term(part: Any, name: str, absent: Array = 0.0) -> Array:
    """A field of a part, or what stands for its absence."""
    value = getattr(part, name, None)
    return absent if value is None else value
