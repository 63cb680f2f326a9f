"""The intensity, its integral, and each event's productivity."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from recjax.core import Array, as_numbers, devices, is_traced, modes
from recjax.core.compiling import module_of
from recjax.data import Events, Sequences, columns_with_history, instants, unlabelled
from recjax.data.instants import Query
from recjax.engine.background import background_mass, background_rate
from recjax.engine.recursion import scan, scoring
from recjax.engine.summation import pairwise
from recjax.engine.summation.remembered import known_values
from recjax.engine.summation.tree import in_blocks
from recjax.engine.validation import check_pair, over_series, summed, valid
from recjax.errors import InputError
from recjax.model import (
    Model,
    group_count,
    groups_last,
    mark_factors,
    member,
    over_groups,
    to_all_groups,
    to_each_group,
)

_SHARP = 0.05  # of a kernel's mass, within the rounding of a time


@devices.steered
def intensity(
    model: Model, events: Events, times: ArrayLike | None = None, locations: ArrayLike | None = None
) -> Array:
    """λ given the events strictly before each time.

    Args:
        times: Any shape, in any order, from the start of the window on. Past its end, no further events are assumed.
            By default the events themselves, at their own locations; see `productivity` for the shape.
        locations: For a model in space, shape `times.shape + (dimensions,)`, or broadcast to it. Without them the
            result is the rate over the whole region.

    With groups, each event gets its own group's λ, and `times` get a last axis for the groups.

    >>> import recjax as rj
    >>> events = rj.Events.from_times([1.0], start=0.0, end=3.0)
    >>> [round(float(value), 3) for value in intensity(rj.hawkes(0.5, 0.8, 1.0), events, [1.0, 2.0])]
    [0.5, 0.794]
    """
    check_pair(model, events)
    if times is None and locations is None:
        return _trimmed(_at_events(model, unlabelled(events), known_values(model, events))[0], events)
    elapsed = _elapsed(events, times)
    if locations is None:
        return _intensity(model, unlabelled(events), _query(events, elapsed, times), None, known_values(model, events))
    places = jnp.asarray(locations, float)
    if model.space is None or places.shape[-1:] != (model.space.dimensions,):
        raise InputError("locations need a model in space, and a last axis with one entry for each dimension.")
    if np.ndim(events.count):
        raise InputError("locations need a single series. Take one at a time from events.unstack().")
    elapsed = module_of(elapsed).broadcast_to(elapsed, jnp.broadcast_shapes(elapsed.shape, places.shape[:-1]))
    places = jnp.broadcast_to(places, elapsed.shape + places.shape[-1:])
    return _intensity(model, unlabelled(events), _query(events, elapsed, times), places, known_values(model, events))


@devices.steered
def compensator(model: Model, events: Events, times: ArrayLike | None = None) -> Array:
    """∫ λ from the start of the window to each time, over the whole region: the number of cases expected by then.

    `times` is as in `intensity`.

    >>> import recjax as rj
    >>> round(float(compensator(rj.hawkes(0.5, 0.8, 1.0), rj.Events.from_times([1.0], 0.0, 3.0), 3.0)), 3)
    2.192
    """
    check_pair(model, events)
    if times is None:
        found = _compensator(model, unlabelled(events), None, known_values(model, events))
        if model.coupling is not None:
            found = jnp.take_along_axis(found, jnp.asarray(events.group)[..., None], axis=-1)[..., 0]
        return _trimmed(found, events)
    query = _query(events, _elapsed(events, times), times)
    return _compensator(model, unlabelled(events), query, known_values(model, events))


@devices.steered
def productivity(model: Model, events: Events) -> Array:
    """H(λ_i), times the mark's factor if there is one: the number of cases that each event is expected to cause.

    With groups it is the number in all groups together.
    One concrete series gives one value for each event. Traced or stacked series keep their padding, as zeros.

    >>> import recjax as rj
    >>> round(float(productivity(rj.recursive(0.1, 2.0, 1.0, 1.0), rj.Events.from_times([1.0], 0.0, 3.0))[0]), 3)
    20.0
    """
    check_pair(model, events)
    return _trimmed(_at_events(model, unlabelled(events), known_values(model, events))[1], events)


def sources_of(model: Model, events: Events) -> dict[str, np.ndarray]:
    """The columns of the history and the events of one series in space, with each one's H as `offspring`."""
    known = known_values(model, events)
    offspring = np.asarray(_values(model, unlabelled(events)) if known is None else known)[1].ravel()
    live = [np.arange(len(series.times)) < series.count for series in (events.history, events) if series is not None]
    return columns_with_history(events) | {"offspring": offspring[np.flatnonzero(np.concatenate(live))]}


_values = jax.jit(lambda model, events: pairwise.run(model, pairwise.rows_for(model, events)))


@jax.jit
@modes.boundary
def expected_cases(model: Model, events: Events) -> tuple[Array, Array]:
    """∫λ, and the expected number of the events that came from the background, over all series."""

    def one(series: Events) -> tuple[Array, Array]:
        if scan.applies(model):
            excited, from_background = scoring.expected_cases(model, series)
        else:
            rows = pairwise.rows_for(model, series)
            rates, offspring = pairwise.run(model, rows)
            excited = pairwise.caused(model, rows, offspring, instants.of_end(series.layout)).sum()
            imported = background_rate(model, rows.times, rows.locations, rows.group, rows.located)
            from_background = jnp.where(rows.scored, imported / rates, 0.0).sum()
        return excited + background_mass(model, series.start, series.layout.duration).sum(), from_background

    return summed(one, events)


@jax.jit
def expected_flows(model: Model, events: Events, known: Array | None) -> Array:
    """The cases expected in each group from each group's events in the window, and last from the background."""
    size = group_count(model)
    links = to_each_group(model, 1.0, jnp.arange(size)).T
    shares = links / jnp.maximum(links.sum(axis=1, keepdims=True), 1e-300)

    def one(series: Events, offspring: Array) -> Array:
        rows = pairwise.Rows.of(model, series._replace(history=None))

        def into(target: Array) -> Array:
            each = pairwise.caused(member(model, target), rows, in_blocks(offspring), instants.of_end(series.layout))
            return jax.ops.segment_sum((each * rows.live).ravel(), jnp.asarray(rows.group).ravel(), size)

        flows = jax.lax.map(into, jnp.arange(size)).T * shares
        return jnp.vstack([flows, background_mass(model, series.start, series.layout.duration)])

    return over_series(one, events, _at_events(model, events, known)[1]).reshape(-1, size + 1, size).sum(axis=0)


def _elapsed(events: Events, times: Any) -> Array:
    """Times since the start of each series, subtracted in float64 where both are on the host."""
    if times is None:
        raise InputError("Give times= together with locations=.")
    times = jnp.asarray(times, float) if is_traced(times) else as_numbers(times, "times")
    start = events.start if is_traced(events.start) else np.asarray(events.start, np.float64)
    elapsed = times - start.reshape(start.shape + (1,) * times.ndim)
    if not is_traced(elapsed) and not np.all((elapsed >= 0) & (elapsed < np.inf)):
        raise InputError("times must be finite and not before the start of the window.")
    return elapsed


def _query(events: Events, elapsed: Array, times: Any) -> Query:
    """Times that are in float32 already, as the events' own may be, cannot be placed any better on the host."""
    if getattr(times, "dtype", None) == np.float32 or is_traced(times) or not instants.are_pairs():
        return Query(elapsed)
    if is_traced(events):
        exact = as_numbers(times, "times")
        return Query(elapsed, moved=np.broadcast_to(exact.astype(np.float32) != exact, elapsed.shape))
    stack = events.stack() if isinstance(events, Sequences) else events
    return Query.on_host(elapsed, stack.layout, stack.count)


def _trimmed(values: Array, events: Events) -> Array:
    if is_traced(events.count) or np.ndim(events.count):
        return jnp.where(jnp.arange(values.shape[-1]) < events.count[..., None], values, 0.0)
    count = int(events.count)
    # Slicing on the device would compile once for every length.
    return values[:count] if is_traced(values) else jax.device_put(np.asarray(values)[:count])


def _checked(model: Model, events: Events, values: Array) -> Array:
    return values * jnp.where(valid(model, events), 1.0, jnp.nan)


def _at_times(model: Model, events: Events, query: Query, values: Array) -> Array:
    if query.before is None and instants.are_pairs():
        values *= jnp.where(_is_blurred(model, events, query), jnp.nan, 1.0)  # a factor, so derivatives are NaN too
    values = groups_last(model, _checked(model, events, jnp.where(query.elapsed.ravel() >= 0, values, jnp.nan)))
    return values.reshape(query.elapsed.shape + values.shape[1:])


def _is_blurred(model: Model, events: Events, query: Query) -> Array:
    """Which times lie near an event, under a kernel so sharp that float32's rounding of them matters."""
    blur = np.finfo(np.float32).eps / 2 * (jnp.abs(events.start) + query.elapsed.ravel())
    mass = jax.vmap(lambda lag: jnp.max(over_groups(model, lambda one: one.kernel.cdf(lag[None]))))(blur)
    return (mass > _SHARP) & query.is_near(events.layout, events.count, blur)


@jax.jit
@modes.boundary
def _at_events(model: Model, events: Events, known: Array | None) -> tuple[Array, Array]:
    def one(series: Events) -> tuple[Array, Array]:
        if scan.applies(model):
            rates, sources = scan.run(model, series).seen.intensity, member(model, series.group)
            offspring = sources.productivity(rates) * mark_factors(model, series.marks, series.group)
        else:
            values = pairwise.values(model, pairwise.rows_for(model, series)) if known is None else known
            rates, offspring = (pairwise.in_window(series, column) for column in values)
        offspring = to_all_groups(model, offspring, series.group)
        return _checked(model, series, rates), _checked(model, series, offspring)

    return over_series(one, events)


@jax.jit
@modes.boundary
def _intensity(model: Model, events: Events, query: Query, locations: Array | None, known: Array | None) -> Array:
    def one(series: Events, query: Query) -> Array:
        flat = query.placed(series.layout, series.count)
        if scan.applies(model) or not flat.elapsed.size:
            rates = over_groups(model, lambda one: one.background.rate(series.start + flat.elapsed))
            rates += scan.excitation(model, series, flat)[0] if flat.elapsed.size else 0
        else:
            places = None if locations is None else locations.reshape(flat.elapsed.size, -1)
            rates = pairwise.intensity(model, series, flat, places, known)
        return _at_times(model, series, query, rates)

    return over_series(one, events, query)


@jax.jit
@modes.boundary
def _compensator(model: Model, events: Events, query: Query | None, known: Array | None) -> Array:
    def one(series: Events, query: Query | None) -> Array:
        query = Query.at_rows(series.layout) if query is None else query
        flat = query.placed(series.layout, series.count)
        if scan.applies(model):
            excited = scan.excitation(model, series, flat)[1]
        else:
            excited = pairwise.excitation_integral(model, series, flat, known)
        return _at_times(model, series, query, background_mass(model, series.start, flat.elapsed) + excited)

    return over_series(one, events, query)
