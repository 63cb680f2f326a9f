"""The terms that counts get by default, and the scales of the data in which their priors are stated."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from recjax.core import Array, as_numbers, is_traced, modes
from recjax.core.compiling import module_of
from recjax.data import Counts, clock
from recjax.data.counts import as_table, has_groups, known_edges
from recjax.engine.host import in_float64
from recjax.errors import InputError
from recjax.fitting.objective import Options
from recjax.model import Model, belongs, couplings, over_groups, parts_of, unconstrain, with_values
from recjax.model.variation import OF_STREAMS, Reporting, Transmission, stream_count
from recjax.renewal.matching import matched_streams

_LEAST_DELAY = 5  # days, about the generation time of the common acute infections; the guess at a free one
_REACH = 8  # mean delays that the lags span, beyond which an exponential kernel has under a thousandth of its mass
_MOST_LAGS = 256
_HARMONICS = 4  # of the season: enough for a term's start and end, which are a quarter of a year apart
_WEEKS = 52  # periods that count as a year if there is no calendar

_OF_ALL = ("drift", "persistence", "slow_drift", "slow_persistence", "jump_rate", "shock", "clustering")
_OF_DEPLETION = ("depletion", "waning", "depleted")
_OF_GROUPS = ("common_drift", "common_persistence", "common_slow_drift", "common_slow_persistence", "mu_spread")


class Scales(NamedTuple):
    """What the defaults take from the data. Rates are those of a group of size 1.

    Attributes:
        usual, busy: The mean rate, and the geometric mean of the rates at which cases occurred.
        quiet: The rate in a period at the lowest decile, with one case more.
        delay: The mean delay if it is known and longer than a period, or else a first guess.
        day, year: In the data's unit; None if that is unknown.
        years: How many the counts span.
        weekdays: The log of each weekday's cases over those of the days around it.
        delays, ratios: First guesses for the further streams: their delay, and by group their ratio to the first.
    """

    period: Array
    sizes: Array
    usual: Array
    busy: Array
    quiet: Array
    delay: Array
    day: float | None
    year: float | None
    years: Array
    weekdays: Array
    delays: Array
    ratios: Array

    @classmethod
    def of(cls, counts: Counts, delay: Array | None) -> Scales:
        """Groups of unknown population are sized by their cases. What is not traced is computed at once."""
        xp = module_of(counts)
        widths, values = as_table(counts)
        cases = xp.nan_to_num(values)
        watched = xp.sum(widths * ~xp.isnan(values), axis=0)
        sizes = (cases.sum(axis=0) + 1) / xp.maximum(watched, widths.min())
        sizes = xp.where(watched > 0, sizes, xp.where(watched > 0, sizes, np.inf).min())
        if counts.population is not None:
            sizes = xp.reshape(counts.population, (-1, len(sizes))).mean(axis=0)
        sizes = sizes / sizes.mean()
        period = module_of(widths).median(widths)
        unit = clock.SECONDS.get(str(counts.time_unit))
        day, year = (unit and clock.SECONDS[name] / unit for name in ("day", "year"))
        delay = _LEAST_DELAY * (day or 0.0) if delay is None else delay
        delay = module_of((period, delay)).maximum(period, delay)
        lags, ratios = matched_streams(counts, sizes, delay / period)
        return cls(
            period=period,
            sizes=sizes,
            usual=cases.sum() / (watched @ sizes),
            busy=xp.exp(xp.sum(cases * xp.log((cases + 0.5) / (widths * sizes))) / cases.sum()),
            quiet=xp.nanquantile((values + 1) / (widths * sizes), 0.1),
            delay=delay,
            day=day,
            year=year,
            years=widths.sum() / np.size(counts.start) / (year or _WEEKS * period),
            weekdays=_weekdays(xp, counts, day or 1.0),
            delays=lags * period,
            ratios=ratios,
        )


def with_terms(form: Model, counts: Counts, scales: Scales, delay: Array | None, options: Options) -> Model:
    """`form` with the default for each of coupling, transmission and reporting that it lacks.

    The values of the new parameters only stand in for those of the priors.
    """
    several = len(scales.sizes) > 1
    if has_groups(counts) and form.coupling is None:
        coupling = couplings.Uniform(1.0, 1.0, scales.sizes) if several else couplings.Matrix([[1.0]])
        form = with_values(form, {"kappa": 1.0})._replace(coupling=coupling)
    transmission: Any = form.transmission or _transmission(counts, scales, delay)
    if options.covariates is not None:
        transmission = dataclasses.replace(transmission, **_covariates(options, counts, scales))
    reporting: Any = form.reporting
    if reporting is None:
        daily = scales.day and np.allclose(np.diff(known_edges(counts)), scales.day)
        weekdays: dict[str, Any] = {"weekdays": np.zeros(7), "day": scales.day} if daily else {}
        reporting = Reporting(unseen=0.5, error=1.0, stray=0.5, shift=0.5, **weekdays)
    known = {name: value for name in ("reporting_delay", "incubation") if (value := getattr(options, name)) is not None}
    if counts.further and not stream_count(reporting):
        known |= {f"stream_{name}": np.ones(len(counts.further)) for name in (*OF_STREAMS, *["step"] * several)}
        known |= {"stream_scales": scales.ratios / (scales.ratios @ scales.sizes / len(scales.sizes))[:, None]}
    form = form._replace(transmission=transmission, reporting=dataclasses.replace(reporting, **known))
    model = Model(**parts_of(form))  # type: ignore[arg-type]
    return model if is_traced(model) else in_float64(model)


def known_delay(form: Model, fixed: Mapping[str, Any] | None) -> Array | None:
    """The mean delay if the whole kernel is fixed; 0 if that is infinite."""
    known = unconstrain(form, {name: value for name, value in (fixed or {}).items() if belongs(name, form.kernel)})
    if any(belongs(name, form.kernel) for name in known.names):
        return None
    with modes.at_once():
        delay = jnp.nan_to_num(jnp.mean(over_groups(known.template, lambda one: one.kernel.mean())), posinf=0)
    return delay if is_traced(delay) else float(delay)


def _weekdays(xp: Any, counts: Counts, day: float) -> Array:
    """A day is set against the lesser of the weeks before and after it, so that one before an outbreak is not low."""
    values = as_table(counts)[1]
    cases = xp.nansum(values, axis=1)
    sums = xp.convolve(cases, np.ones(7))
    around = xp.minimum(sums[: len(cases)] - cases, sums[6:] - cases) / 6 * xp.any(values == values, axis=1)
    middles = (counts.edges[..., 1:] + counts.edges[..., :-1]).reshape(-1, 1) / 2
    weekday = (middles // day % 7 == np.arange(7)).T * 1.0
    return xp.log((weekday @ cases + 1) / (weekday @ around + 1))


def _transmission(counts: Counts, scales: Scales, delay: Array | None) -> Transmission:
    if is_traced(delay):
        raise InputError("The default number of lags depends on the fixed delay, which is traced. Give a Transmission.")
    if scales.year or delay is not None:
        known_edges(counts)
    terms: dict[str, Any] = dict.fromkeys((*_OF_ALL, *_OF_DEPLETION), 1.0) | {"usual_rate": scales.usual}
    if len(scales.sizes) > 1:
        terms |= dict.fromkeys(_OF_GROUPS, 1.0) | {"sizes": scales.sizes}
    if scales.year and (harmonics := min(_HARMONICS, int(scales.year / scales.period / 4))):
        terms |= {"season": np.zeros((harmonics, 2)), "year": scales.year}
    periods = 1.0 if is_traced(scales.delay) else scales.delay / scales.period  # without a unit, the delay is one
    return Transmission(**terms, lags=int(min(2 ** np.ceil(np.log2(_REACH * periods) - 1e-9), _MOST_LAGS)))


def _covariates(options: Options, counts: Counts, scales: Scales) -> dict[str, Any]:
    covariates = options.covariates
    if counts.edges.ndim > 1:
        raise InputError("covariates follow the periods of one series. For several, give them in a Transmission.")
    xp = module_of((covariates, counts.edges))
    periods = len(counts.values)
    values = jnp.asarray(covariates, float) if is_traced(covariates) else as_numbers(covariates, "covariates")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim not in (2, 3) or len(values) < periods or values.shape[1:-1] not in ((), scales.sizes.shape):
        raise InputError(
            f"covariates must have shape (periods, k) or (periods, groups, k), with a row for each of the {periods} "
            f"periods and then any to come; got {values.shape}."
        )
    seen = values[:periods].reshape(-1, values.shape[-1])
    named = {name for given in (options.fixed, options.priors) if isinstance(given, Mapping) for name in given}
    for index in () if is_traced(values) else np.flatnonzero(np.ptp(seen, 0) == 0):
        if not {"covariate_effects", f"covariate_effects[{index}]"} & named:
            raise InputError(
                "A covariate never changes over the periods of the data, so its effect cannot be fitted. Give the "
                f"effect in fixed, as covariate_effects[{index}]; or give the forecast a scenario."
            )
    edges = xp.append(counts.edges, counts.end + scales.period * np.arange(1, len(values) - periods + 1))
    effects = np.zeros(values.shape[-1])
    return {"covariates": values - seen.mean(axis=0), "covariate_edges": edges, "covariate_effects": effects}
