"""A fit for a reader: its estimates, what they mean, and the shapes of its parts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

import recjax as rj
from recjax.data.clock import SECONDS
from recjax.errors import first_few
from recjax.fitting.result import shown_entries
from recjax.model import Unconstrained, entries, flatten, over_groups, positions_of, unflatten
from recjax.report.page import Report, number
from recjax.report.style import BLUE, GREY, INK, figure, time_axis

_Z = 1.959964
_LONG_TAIL = 3.0  # the mean delay over the median, which is 1.44 for the exponential kernel
_CLEAR_SWING = 0.1  # in log H


def add_estimates(report: Report, fit: rj.Fit, truth: rj.Model | None = None) -> None:
    """The estimates and their meaning: on the page, in the terminal's summary and in result.json."""
    report.warn(*fit.warnings)
    window = np.inf if fit.data is None else np.max(fit.data.end - fit.data.start)
    if fit.converged and not fit.unidentified and 4 * _delay_quantiles(fit.model)[0] > window:
        report.warn(
            "The typical delay is more than a quarter of the window. Unless the disease is that slow, it reflects a "
            "trend or lasting differences between places, and not transmission."
        )
    report.summary += [line for line in fit.summary().splitlines() if not line.startswith("Warning: ")]
    report.result |= fields(fit)
    report.section("Estimates")
    declared, rows = entries(fit.model), []
    shown = shown_entries(fit)
    for index, name in enumerate(declared):
        if name not in shown:
            continue
        error = number(fit.stderr[name], 3) if name in fit.free else None
        true = [float(flatten(truth)[index])] if truth else []
        rows.append(
            [shown[name], *true, fit.params[name], error, interval(fit, name), fit.unit(name), declared[name].meaning]
        )
    header = [
        "Parameter",
        *["True value"] * bool(truth),
        "Estimate",
        "Standard error",
        "95% interval",
        "Unit",
        "Meaning",
    ]
    report.table(
        header,
        rows,
        f"Log-likelihood {fit.log_likelihood:,.2f}, AIC {fit.aic:,.2f} and BIC {fit.bic:,.2f}, from {fit.n_events:,} "
        f"cases. The search for the {fit.estimator} estimate {'converged' if fit.converged else 'did NOT converge'}. "
        f"The model expects {fit.integral_ratio:.4f} times the cases observed. "
        + (
            "The errors are sandwich errors."
            if "errors" in fit.details
            else "The intervals assume that the model is right."
        )
        + " Long lists of entries for single groups are in result.json." * (len(shown) < len(fit.params)),
    )
    report.bullets(meanings(fit))
    report.text(
        "The intensity is the rate at which the model expects cases at a given moment, and measures how common the "
        "disease is. The delay is inferred from how the cases cluster, not from known pairs, and reporting patterns "
        "can shorten it. Compare it with the disease's known serial interval before relying on it; fit.fixed holds "
        "a parameter at a known value."
        + " The estimates have weak priors, which decide where the data say little, and fit.generation_time gives the "
        "delay's known mean and standard deviation." * (fit.method == "renewal")
    )


def fields(fit: rj.Fit) -> dict[str, Any]:
    """What result.json says about a fit. The model, the covariance and the rest are in the saved fit."""
    left_out = ("format", "model", "covariance", "details")
    noise = {"overdispersion": fit.details["overdispersion"]} if "overdispersion" in fit.details else {}
    return {name: value for name, value in fit.to_dict().items() if name not in left_out} | noise


def headline(fit: rj.Fit) -> str:
    """The main findings in two sentences, or why there are none."""
    if not fit.converged:
        return "The fit did not converge, so do not rely on the figures below."
    if not fit.sound:
        return "The fit is contradicted by its own predictions, so do not rely on the figures below."
    if fit.unidentified:
        return f"These data do not pin down {first_few(fit.unidentified)}, so read the figures below with care."
    median = _telling_median(fit)
    kind, delay = ("mean", fit.mean_delay) if median is None else ("median", median)
    return (
        f"The fitted model traces {1 - fit.background_share:.1%} of the cases to earlier cases, after a {kind} delay "
        f"of {duration(fit.time_unit, delay)}. The other {fit.background_share:.1%} arise from the background."
    )


def interval(fit: rj.Fit, name: str) -> str:
    """A parameter's 95% interval as text, or why it has none."""
    if name not in fit.free:
        return "fixed"
    return "not identified" if name in fit.unidentified else " to ".join(map(number, fit.intervals()[name]))


def duration(unit: str | None, *lengths: float) -> str:
    """A length of time or a range of them, in a shorter unit if that is clearer than a fraction.

    >>> duration("week", 0.5), duration(None, 3.0, 4.0)
    ('3.5 days', '3 to 4 time units')
    """
    scale, unit = _readable(unit, lengths[0])
    return f"{' to '.join(number(length * scale, 3) for length in lengths)} {unit}s"


def _readable(unit: str | None, length: float) -> tuple[float, str]:
    """The unit that suits a length of time, after the factor that converts to it."""
    if unit not in SECONDS:
        return 1.0, unit or "time unit"
    limits = {"second": 60, "minute": 3600, "hour": 6 * 3600, "day": SECONDS[unit]}
    suited = (name for name, limit in limits.items() if length * SECONDS[unit] < limit)
    chosen = min(unit, next(suited, unit), key=SECONDS.__getitem__)
    return SECONDS[unit] / SECONDS[chosen], chosen


def p_value(value: float) -> str:
    """Such as "p = 0.34" or "p < 0.0001"."""
    return "p < 0.0001" if value < 1e-4 else f"p = {value:.2g}"


def rate_unit(fit: rj.Fit, *, in_space: bool = True) -> str:
    """The unit of λ."""
    space = fit.model.space if in_space else None
    area = "" if space is None else f" per {fit.space_unit or 'length unit'}{'²' * (space.dimensions - 1)}"
    return f"cases per {fit.time_unit or 'time unit'}{area}"


def add_shapes(report: Report, fit: rj.Fit, intensities: np.ndarray) -> None:
    """H over the `intensities` at which cases occurred, the delay, and the background if it varies."""
    report.section("How transmission works in the fitted model")
    rates = _around(intensities)
    median, longest = np.asarray(_delay_quantiles(fit.model))
    lags = np.linspace(0, 1, 201)[1:] * min(8 * median, longest)  # a heavy tail would squash the rest
    scale, unit = _readable(fit.time_unit, median)
    drawing, (left, right) = figure(1, 2)
    left.plot(
        np.quantile(intensities, np.linspace(0, 1, 101)),
        [0.02] * 101,
        "|",
        color=GREY,
        transform=left.get_xaxis_transform(),
    )
    left.axhline(1, color=INK, linestyle=":", linewidth=1)
    offspring = _curve(left, rates, fit, _productivity, rates)
    left.set(xscale="log", xlabel=f"Intensity ({rate_unit(fit)})", ylabel="Cases caused by each case")
    left.set(
        yscale="log",
        ylim=(max(min(offspring.min() / 2, 0.8), 1e-6), max(offspring.max() * 2, 1.25)),
        title="Productivity H",
    )
    density = _curve(right, lags * scale, fit, _density, lags, 1 / scale)
    right.set(xlabel=f"Delay ({unit}s)", ylabel="Probability density", title="Delay g")
    right.set(xlim=(0, None), ylim=(0, 1.4 * np.nanmax(density)))
    report.figure(
        "shapes",
        drawing,
        "Left: how many cases one case causes, against how common the disease is when it occurs. The grey ticks show "
        f"where the cases lie. {reading_of_h(fit)} Right: how long after a case the cases that it causes occur. Bands "
        "are pointwise 95% intervals.",
    )
    if type(fit.model.background) is not rj.backgrounds.Constant and fit.data is not None:
        start, end = float(np.min(fit.data.start)), float(np.max(fit.data.end))
        times = np.linspace(max(start, end - 3 * getattr(fit.model.background, "period", np.inf)), end, 1000)
        drawing, axes = figure(height=2.4)
        _curve(axes, time_axis(axes, fit.data)(times), fit, _background, times)
        axes.set(ylabel=rate_unit(fit).capitalize().replace(" per", "\nper", 1), ylim=(0, None))
        report.figure(
            "background",
            drawing,
            "The background: the rate of cases that no earlier case caused, with pointwise 95% intervals. "
            + "At most the last three cycles are shown." * hasattr(fit.model.background, "period"),
        )


def reading_of_h(fit: rj.Fit) -> str:
    """Whether H can be read as a reproduction number. It cannot if the model multiplies it by something else."""
    noise = fit.details.get("overdispersion") or {}
    factors = {"transmission": "a random factor", "season": "a yearly cycle"}
    swings = [factor for name, factor in factors.items() if noise.get(name, 0) > _CLEAR_SWING]
    if swings := swings + ["a factor for depletion"] * (getattr(fit.model.transmission, "depletion", None) is not None):
        return (
            f"H is only a baseline, which the fit multiplies by {' and '.join(swings)}. It is not the reproduction "
            "number, and outbreaks can grow while it is below the dotted line at 1."
        )
    if fit.model.marks is not None:
        return "H is before the effect of a case's mark, so cases can multiply while it is below the dotted line at 1."
    return "H plays the part of a reproduction number: cases tend to rise while it is above the dotted line at 1."


def productivity_band(fit: rj.Fit, intensities: np.ndarray) -> np.ndarray:
    """The ends of the pointwise 95% intervals of H, of shape (2, intensities)."""
    rates = _around(intensities)
    values, spread = with_error(fit, _productivity, rates)
    ends = np.log(values) + np.outer([-_Z, _Z], np.minimum(spread, 50))
    return np.exp([np.interp(np.log(intensities), np.log(rates), end) for end in ends])


def meanings(fit: rj.Fit) -> list[str]:
    """What the fit says about delay, background and productivity, in words."""
    if not fit.converged:
        return ["The estimates are where the search stopped, and have no meaning."]
    delay = "these data do not pin it down"
    if not {name.partition("[")[0] for name in fit.unidentified} & fit.model.kernel.declarations().keys():
        delay = f"secondary cases follow their source by {duration(fit.time_unit, fit.mean_delay)} on average"
        (mean,), (spread,) = with_error(fit, _mean_delay, np.ones(1))
        if 0 < spread < 2:
            delay += f", with a 95% interval of {duration(fit.time_unit, *mean * np.exp([-_Z * spread, _Z * spread]))}"
        if (median := _telling_median(fit)) is not None:
            delay += f". A long tail sets that mean: half follow within {duration(fit.time_unit, median)}"
    found = [
        f"Delay: {delay}.",
        f"Background: {fit.background_share:.1%} of the cases are put down to no earlier case in the data. "
        "Imported cases and those caught from unreported ones count here.",
    ]
    if fit.hawkes_test is not None and "alpha" not in fit.unidentified:
        statistic, p, _ = fit.hawkes_test
        finding = "there is no clear evidence that each case causes fewer or more others as the disease becomes common"
        if p < 0.05 and "alpha" not in fit.params:
            finding = "in some groups, the number of cases that each case causes changes as the disease becomes common"
        elif p < 0.05:
            change = 2 ** -fit.params["alpha"] - 1
            finding = (
                f"when the disease is twice as common, each case causes {number(100 * abs(change), 2)}% "
                f"{'more' if change > 0 else 'fewer'} others"
            )
        found.append(
            f"Productivity: {finding}. The Hawkes model, in which that number never changes (alpha = 0), is "
            f"{'' if p < 0.05 else 'not '}rejected: likelihood ratio {statistic:,.2f}, {p_value(p)}."
        )
    first, *further = fit.details.get("streams", [None])
    for index, name in enumerate(further):
        (ratio, among), (lag, within) = (
            (fit.params[entry], interval(fit, entry)) for entry in (f"stream_ratio[{index}]", f"stream_delay[{index}]")
        )
        size = "" if name in fit.details["proportions"] else f" Their usual ratio is {number(ratio, 3)} ({among})."
        found.append(
            f"Streams: {name!r} {'follows' if lag > 0 else 'leads'} {first!r} by {duration(fit.time_unit, abs(lag))} "
            f"on average (95% interval of the delay: {within}).{size}"
        )
    if noise := fit.details.get("overdispersion"):
        drift, season = np.exp(noise["transmission"]), noise["season"]
        found.append(
            f"Extra variation: beyond chance, each report is off by about {noise['reporting']:.0%}, and "
            f"{noise['stray']:.1%} of reports are strays, such as backlogs and false zeros."
            + f" Transmission wanders by a random factor of about {drift:.2f} either way." * bool(drift > 1.01)
            + f" A yearly cycle raises transmission by up to {season:.0%}." * (season > 0)
        )
    return found


def _telling_median(fit: rj.Fit) -> float | None:
    """The median delay, if a long tail makes the mean misleading."""
    median = float(_delay_quantiles(fit.model)[0])
    return median if fit.mean_delay > _LONG_TAIL * median else None


def _around(intensities: np.ndarray) -> np.ndarray:
    return np.geomspace(np.min(intensities) / 1.2, np.max(intensities) * 1.2, 200)


def _curve(
    axes: Axes, x: np.ndarray, fit: rj.Fit, function: Callable[..., Any], at: np.ndarray, scale: float = 1.0
) -> np.ndarray:
    values, spread = with_error(fit, function, at)
    values, factor = values * scale, np.exp(_Z * np.minimum(spread, 50))
    axes.fill_between(x, values / factor, values * factor, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(x, values, color=BLUE)
    return values


def with_error(fit: rj.Fit, function: Callable[..., Any], at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A positive function of the model, and the standard error of its log by the delta method."""
    values, jacobian = jax.device_get(_log_jacobian(function, fit.model, at))
    jacobian = jacobian[:, positions_of(Unconstrained(fit.model, fit.free))]
    with np.errstate(invalid="ignore"):
        return values, np.sqrt(np.sum(jacobian @ fit.covariance * jacobian, axis=1))


@jax.jit(static_argnums=0)
def _log_jacobian(function: Callable[..., Any], model: rj.Model, at: jax.Array) -> tuple[jax.Array, jax.Array]:
    jacobian = jax.jacfwd(lambda values: jnp.log(function(unflatten(model, values), at)))(flatten(model))
    return function(model, at), jacobian


@jax.jit
def _delay_quantiles(model: rj.Model) -> jax.Array:
    """The median and the 99th percentile; with groups, their means."""
    each = over_groups(model, lambda one: jax.vmap(one.kernel.quantile_function())(jnp.array([0.5, 0.99])))
    return each.reshape(-1, 2).mean(axis=0)


def _productivity(model: rj.Model, rates: jax.Array) -> jax.Array:
    return model.productivity(rates)


def _density(model: rj.Model, lags: jax.Array) -> jax.Array:
    return model.kernel.density(lags)


def _background(model: rj.Model, times: jax.Array) -> jax.Array:
    return model.background.rate(times)


def _mean_delay(model: rj.Model, ones: jax.Array) -> jax.Array:
    return jnp.mean(over_groups(model, lambda one: one.kernel.mean())) * ones
