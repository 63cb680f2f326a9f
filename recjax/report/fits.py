"""A fit for a reader: its estimates, what they mean, and the shapes of its parts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

import recjax as rj
from recjax.data.clock import SECONDS
from recjax.model.unconstrained import entries, flatten, unflatten
from recjax.report.page import Report, number
from recjax.report.style import BLUE, GREY, INK, figure, time_axis

_Z = 1.959964


def add_estimates(report: Report, fit: rj.Fit, truth: rj.Model | None = None) -> None:
    """The estimates and their meaning: on the page, in the terminal's summary and in result.json."""
    report.warn(*fit.warnings)
    report.summary += [line for line in fit.summary().splitlines() if not line.startswith("Warning: ")]
    report.result |= fields(fit)
    report.section("Estimates")
    declared, rows = entries(fit.model), []
    for index, name in enumerate(declared):
        error = number(fit.stderr[name], 3) if name in fit.free else None
        true = [float(flatten(truth)[index])] if truth else []
        rows.append([name, *true, fit.params[name], error, interval(fit, name), fit.unit(name), declared[name].meaning])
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
        f"cases. The search {'converged' if fit.converged else 'did NOT converge'}. The model expects "
        f"{fit.integral_ratio:.4f} times the cases observed. The intervals assume that the model is right.",
    )
    report.bullets(meanings(fit))


def fields(fit: rj.Fit) -> dict[str, Any]:
    """What result.json says about a fit. The model, the covariance and the rest are in the saved fit."""
    left_out = ("format", "model", "covariance", "details")
    noise = {"overdispersion": fit.details["overdispersion"]} if "overdispersion" in fit.details else {}
    return {name: value for name, value in fit.to_dict().items() if name not in left_out} | noise


def headline(fit: rj.Fit) -> str:
    """The main findings in two sentences, or why there are none."""
    if not fit.converged:
        return "The fit did not converge, so do not rely on the figures below."
    if fit.unidentified:
        return f"These data do not pin down {', '.join(fit.unidentified)}, so read the figures below with care."
    return (
        f"The fitted model traces {1 - fit.background_share:.1%} of the cases to earlier cases, after a mean delay of "
        f"{duration(fit.time_unit, fit.mean_delay)}. The other {fit.background_share:.1%} arise from the background."
    )


def interval(fit: rj.Fit, name: str) -> str:
    """A parameter's 95% interval as text, or why it has none."""
    if name not in fit.free:
        return "fixed"
    return "not identified" if name in fit.unidentified else " to ".join(map(number, fit.intervals()[name]))


def duration(unit: str | None, *lengths: float) -> str:
    """A length of time or a range of them, in days if that is clearer than a fraction of a longer unit.

    >>> duration("week", 0.5), duration(None, 3.0, 4.0)
    ('3.5 days', '3 to 4 time units')
    """
    days = SECONDS.get(unit or "", 0) / SECONDS["day"]
    scale, unit = (days, "day") if days > 1 and lengths[0] < 1 else (1.0, unit or "time unit")
    return f"{' to '.join(number(length * scale, 3) for length in lengths)} {unit}s"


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
    low, high = np.min(intensities), np.max(intensities)
    rates = np.geomspace(low / 1.2, high * 1.2, 200)
    lags = np.linspace(0, 1, 201)[1:] * float(_long_delay(fit.model))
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
    density = _curve(right, lags, fit, _density, lags)
    right.set(xlabel=f"Delay ({fit.time_unit or 'time unit'}s)", ylabel="Probability density", title="Delay g")
    right.set(xlim=(0, None), ylim=(0, 1.4 * np.nanmax(density)))
    report.figure(
        "shapes",
        drawing,
        "Left: how many cases one case causes, against how common the disease is when it occurs. Above the dotted "
        "line an outbreak grows, and below it an outbreak fades; the grey ticks show where the cases lie. Right: how "
        "long after a case the cases that it causes occur. Bands are pointwise 95% intervals.",
    )
    if type(fit.model.background) is not rj.backgrounds.Constant and fit.data is not None:
        start, end = float(fit.data.start), float(fit.data.end)
        times = np.linspace(max(start, end - 3 * getattr(fit.model.background, "period", np.inf)), end, 1000)
        drawing, axes = figure(height=2.4)
        _curve(axes, time_axis(axes, fit.data)(times), fit, _background, times)
        axes.set(ylabel=rate_unit(fit).capitalize().replace(" per", "\nper", 1), ylim=(0, None))
        report.figure(
            "background",
            drawing,
            "The background: the rate of cases that no earlier case caused, with pointwise 95% intervals. "
            "Of a seasonal background, at most the last three cycles are shown.",
        )


def meanings(fit: rj.Fit) -> list[str]:
    """What the fit says about delay, background and productivity, in words."""
    if not fit.converged:
        return ["The estimates are where the search stopped, and have no meaning."]
    delay = "these data do not pin it down"
    if not {name.partition("[")[0] for name in fit.unidentified} & fit.model.kernel.declarations().keys():
        delay = f"secondary cases follow their source by {duration(fit.time_unit, fit.mean_delay)} on average"
        (mean,), (spread,) = _with_error(fit, _mean_delay, np.ones(1))
        if 0 < spread < 2:
            delay += f", with a 95% interval of {duration(fit.time_unit, *mean * np.exp([-_Z * spread, _Z * spread]))}"
    found = [
        f"Delay: {delay}.",
        f"Background: {fit.background_share:.1%} of the cases are put down to no earlier case in the data. "
        "Imported cases and those caught from unreported ones count here.",
    ]
    if fit.hawkes_test is not None and "alpha" not in fit.unidentified:
        statistic, p, _ = fit.hawkes_test
        finding = "there is no clear evidence that each case causes fewer or more others as the disease becomes common"
        if p < 0.05:
            change = 2 ** -fit.params["alpha"] - 1
            finding = (
                f"when the disease is twice as common, each case causes {number(100 * abs(change), 2)}% "
                f"{'more' if change > 0 else 'fewer'} others"
            )
        found.append(
            f"Productivity: {finding}. The Hawkes model, in which that number never changes (alpha = 0), is "
            f"{'' if p < 0.05 else 'not '}rejected: likelihood ratio {statistic:,.2f}, {p_value(p)}."
        )
    return found


def _curve(axes: Axes, x: np.ndarray, fit: rj.Fit, function: Callable[..., Any], at: np.ndarray) -> np.ndarray:
    values, spread = _with_error(fit, function, at)
    factor = np.exp(_Z * np.minimum(spread, 50))
    axes.fill_between(x, values / factor, values * factor, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(x, values, color=BLUE)
    return values


def _with_error(fit: rj.Fit, function: Callable[..., Any], at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A positive function of the model, and the standard error of its log by the delta method."""
    values, slopes = jax.device_get(_log_slopes(function, fit.model, at))
    slopes = slopes[:, [list(entries(fit.model)).index(name) for name in fit.free]]
    with np.errstate(invalid="ignore"):
        return values, np.sqrt(np.einsum("ij,jk,ik->i", slopes, fit.covariance, slopes))


@jax.jit(static_argnums=0)
def _log_slopes(function: Callable[..., Any], model: rj.Model, at: jax.Array) -> tuple[jax.Array, jax.Array]:
    slopes = jax.jacfwd(lambda values: jnp.log(function(unflatten(model, values), at)))(flatten(model))
    return function(model, at), slopes


@jax.jit
def _long_delay(model: rj.Model) -> jax.Array:
    """Far enough to show the delay's shape: its 99th percentile, unless a heavy tail would squash the rest."""
    quantile = jax.vmap(model.kernel.quantile_function())(jnp.array([0.5, 0.99]))
    return jnp.minimum(8 * quantile[0], quantile[1])


def _productivity(model: rj.Model, rates: jax.Array) -> jax.Array:
    return model.productivity(rates)


def _density(model: rj.Model, lags: jax.Array) -> jax.Array:
    return model.kernel.density(lags)


def _background(model: rj.Model, times: jax.Array) -> jax.Array:
    return model.background.rate(times)


def _mean_delay(model: rj.Model, ones: jax.Array) -> jax.Array:
    return model.kernel.mean() * ones
