"""Paths of future counts after exact event times, by simulating on from them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.data import Events, as_one, columns_of, exact_times, padded_size, unlabelled
from recjax.data.series import EXTRAS, from_columns
from recjax.engine.host import in_float64, model_at, prepared, single_series
from recjax.engine.intensity import sources_of
from recjax.engine.likelihood import log_likelihood
from recjax.engine.summation.cells import expected_in_cells, sent_between
from recjax.engine.summation.pairwise import is_sampled
from recjax.engine.validation import check_pair
from recjax.errors import InputError
from recjax.fitting.draws import draw_vectors, estimate_of, plausible
from recjax.fitting.events.shared_places import as_fitted
from recjax.fitting.result import Fit
from recjax.model import Model, Unconstrained, group_count, mark_factors, member
from recjax.simulation.paths import simulate_rows

_BATCH = 16
_MOST_EVENTS = 2**20  # in one path
_FEW_DRAWS, _KEPT = 8, 2048  # of the parameters and of the past events, in a long catalogue
_FINE = 200  # cells along each axis, at least, on which a map is computed
_RUNAWAY = 100  # times the busiest stretch of the data


def event_paths(
    random: np.random.Generator, fit: Fit, events: Events, edges: np.ndarray, paths: int, cells: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """`Forecast.samples` and `Forecast.map`. Call it with x64 enabled."""
    check_pair(fit.model, events)
    if (law := fit.model.marks) is not None and events.total:
        smallest = columns_of(single_series(events))["marks"].min()
        if abs(smallest - law.reference) * law.mark_rate > 0.25 + 10 / events.total:
            raise InputError(
                f"A forecast draws marks from reference={law.reference:g} upwards, but these start at {smallest:g}. "
                "Fit again with that reference."
            )
    mapping, vectors = Unconstrained(in_float64(fit.model), fit.free), draw_vectors(random, fit, *estimate_of(fit))
    events = as_fitted(fit, single_series(events))
    if long := is_sampled(fit.model, events):  # so many events leave no draw implausible, and make each costly
        vectors = vectors[np.add.outer(1 + np.arange(_FEW_DRAWS // 2), [0, len(vectors) // 2]).ravel()]
    else:
        events = unlabelled(prepared(events))
        vectors = vectors[
            plausible(fit, np.array([_log_likelihood(mapping, x, events) for x in vectors]), len(fit.free))
        ]
    past, times = prepared(as_one(events), 1 if long else 2), exact_times(events)
    in_plane = fit.model.space is not None and fit.model.space.dimensions == 2
    known = [sources_of(model_at(mapping, x), events) for x in vectors] if long else []
    busiest = np.max(np.searchsorted(times, times + (edges[-1] - edges[0])) - np.arange(len(times)), initial=1)
    busiest *= max((edges[-1] - edges[0]) / float(events.layout.duration), 1.0)
    capacity, batches, born = 4 ** int(np.ceil(np.log(min(4 * busiest + 256, _MOST_EVENTS)) / np.log(4))), [], []
    for index in range(-(-paths // _BATCH)):
        key, rows = jax.random.key(random.integers(2**62)), capacity
        model, offspring = model_at(mapping, vectors[index % len(vectors)]), None
        if long:
            past, offspring = _thinned(random, model, known[index % len(vectors)], edges)
        while True:
            counts, sources = jax.device_get(_counts(key, model, past, offspring, edges, rows))
            if np.isfinite(counts).all() or rows >= min(_RUNAWAY * busiest, _MOST_EVENTS):
                break
            rows *= 4
        batches.append(counts)
        if in_plane:
            born.append({name: column[sources["offspring"] > 0] for name, column in sources.items()})
    samples = np.concatenate(batches)[:paths]
    if not in_plane:
        return samples, None
    sources = sources_of(mapping.template, events)
    sources = {
        name: np.concatenate([column, *(one[name] for one in born)])
        for name, column in sources.items()
        if name in born[0]
    }
    sources["offspring"][len(sources["times"]) - sum(len(one["times"]) for one in born) :] /= _BATCH * len(born)
    return samples, _map(mapping.template, sources, edges, cells)


def _due(model: Model, sources: dict[str, np.ndarray], edges: np.ndarray) -> np.ndarray:
    columns = {
        name: np.resize(column, padded_size(len(column), 2)) for name, column in sources.items() if column.ndim == 1
    }
    found = sent_between(model, columns["times"], columns["offspring"], columns.get("group"), edges[0], edges[-1])
    return np.asarray(found)[:, : len(sources["times"])]


def _map(model: Model, sources: dict[str, np.ndarray], edges: np.ndarray, cells: int) -> np.ndarray:
    """Every past and simulated event adds its expected offspring, so no cell is empty for want of paths."""
    finer = -(-_FINE // cells)
    places, marks, sent = sources["locations"], sources.get("marks"), _due(model, sources, edges)
    fine = expected_in_cells(model, finer * cells, edges[0], edges[-1], places, marks, sent)
    return fine.reshape(cells, finer, cells, finer).sum(axis=(1, 3))


def _thinned(
    random: np.random.Generator, model: Model, sources: dict[str, np.ndarray], edges: np.ndarray
) -> tuple[Events, np.ndarray]:
    """A sample of a long history with the same expected offspring, by the priorities of Duffield, Lund and Thorup."""
    due = _due(model, sources, edges).sum(axis=0) + 1e-300
    priorities = due / (1 - random.random(len(due)))
    order = np.argsort(-priorities)
    most = min(_KEPT, len(due) - 1)
    kept = np.sort(order[:most])
    columns = {name: column[kept] for name, column in sources.items()}
    offspring = columns.pop("offspring") * np.maximum(priorities[order[most]] / due[kept], 1.0)
    return from_columns(Events, columns, sources["times"][0], edges[0]), offspring


@jax.jit
def _log_likelihood(mapping: Unconstrained, x: Array, events: Events) -> Array:
    return log_likelihood(mapping.to_model(x), events)


@partial(jax.jit, static_argnums=5)
def _counts(key: Array, model: Model, past: Events, offspring: Array | None, edges: Array, capacity: int) -> Any:
    """The counts of a batch of paths; and in space, the columns of their events as `sources_of` gives them."""
    if model.coupling is None:
        past = past._replace(group=None)

    def one(key: Array) -> tuple[Array, dict[str, Array]]:
        window = edges[0], edges[-1], edges[-1] - edges[0]
        future, rates = simulate_rows(key, model, *window, past, None, capacity, offspring)
        before = jnp.minimum(jnp.searchsorted(future.times, edges[1:], side="right"), future.count)
        lost, size, sources = future.truncated & (edges[1:] > future.end), group_count(model), {}
        if model.space is not None:
            caused = member(model, future.group).productivity(rates) * mark_factors(model, future.marks, future.group)
            sources = {name: getattr(future, name) for name in ("times", *EXTRAS) if getattr(future, name) is not None}
            sources["offspring"] = jnp.where(jnp.arange(capacity) < future.count, caused, 0.0)
        if not size:
            return jnp.where(lost, jnp.inf, jnp.diff(before, prepend=0)), sources
        period = jnp.searchsorted(before, jnp.arange(capacity), side="right")
        counts = jnp.zeros((len(before), size)).at[period, future.group].add(1.0, mode="drop")
        return jnp.where(lost[:, None], jnp.inf, counts), sources

    return jax.vmap(one)(jax.random.split(key, _BATCH))
