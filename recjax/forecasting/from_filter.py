"""Paths of future counts by the continuous-time filter: draw a count from its prediction, let it see that, go on.

That is the fitted joint law of the reports, with the latent state and all noise, at a cost that does not grow with
the number of cases.
"""

import jax
import numpy as np

from recjax.data import Counts
from recjax.engine.binned import noise
from recjax.engine.binned.filtering import Period, System
from recjax.engine.binned.moments import Moments
from recjax.engine.binned.observation import Law
from recjax.fitting.binned.objective import FASTEST
from recjax.fitting.draws import draw_vectors, estimate_of, fitted_filter, plausible
from recjax.fitting.result import Fit

BATCH = 1000

_system, _look_ahead, _absorb = jax.jit(System.of), jax.jit(System.look_ahead), jax.jit(System.absorb)


class FilterEnsemble:
    """Draws of the parameters, with the state that each gives after every period. Use it with x64 enabled.

    Only the first `known` periods decide which draws are plausible.
    """

    def __init__(self, random: np.random.Generator, fit: Fit, counts: Counts, known: int) -> None:
        (objective, x), self._counts = fitted_filter(fit, counts), counts
        covariance = np.array(fit.details.get("vector_covariance", np.pad(estimate_of(fit)[1], (0, noise.SIZE))))
        vectors, free = draw_vectors(random, fit, x, covariance), int(np.count_nonzero(np.diag(covariance)))
        pace = objective.lanes(vectors).pace
        vectors[~(pace <= 2 * max(FASTEST, pace[0]))] = x
        lanes = objective.lanes(vectors)
        each, self._states = objective.track(lanes, lambda track: (track.log_probability, track.state))
        kept = plausible(fit, each[:, :known].sum(axis=1), free, fit.details.get("variance_inflation", 1.0))
        self._lanes = np.resize(kept, BATCH)
        self._system = _system(
            objective.template(), lanes.values[self._lanes], lanes.noise[self._lanes], objective.period
        )

    def paths(self, random: np.random.Generator, known: int, edges: np.ndarray, paths: int) -> np.ndarray:
        """Counts of shape (paths, periods, 1) between `edges`, after the first `known` periods."""
        future = Period.rows(self._counts._replace(edges=edges, values=np.full(len(edges) - 1, np.nan)))
        counts = np.zeros((-(-paths // BATCH), BATCH, len(future.width)))
        for batch in counts:
            state = Moments(*(np.moveaxis(leaf[self._lanes, known - 1], 0, -1) for leaf in self._states))
            for index, row in enumerate(zip(*future, strict=True)):
                period = Period(*row)._replace(count=np.zeros(BATCH), restart=np.zeros(()))
                ahead = _look_ahead(self._system, state, period)
                batch[:, index] = _sample(random, jax.device_get(ahead.law))
                if index + 1 < len(future.width):
                    state = _absorb(self._system, ahead, period._replace(count=batch[:, index]))[0]
            batch[np.logical_or.accumulate(np.isinf(batch), axis=1)] = np.inf
        return counts.reshape(-1, len(future.width), 1)[:paths]


def _sample(random: np.random.Generator, law: Law) -> np.ndarray:
    """One count for each lane; infinite where the model has exploded."""
    half, stray, quiet = random.random((3, len(law.mean)))
    mean, size = np.where(half < 0.5, *law.halves())
    rate = np.where(
        stray < law.stray, law.expected * random.exponential(size=len(mean)), random.gamma(size) * mean / size
    )
    further = np.where(rate < 1e9, random.poisson(np.where(rate < 1e9, rate, 0.0)), np.inf)
    return np.where(stray < law.stray, further, np.where(quiet < np.exp(law.log_quiet), 0.0, 1 + further))
