"""The filter under draws of the parameters, for forecasts and for R."""

from collections.abc import Iterator

import numpy as np

from recjax.data import Counts
from recjax.engine.host import in_float64, model_at
from recjax.engine.renewal.equations import System
from recjax.engine.renewal.filtering import Step, track
from recjax.fitting.draws import DRAWS, draw_vectors, estimate_of, in_pairs, least_plausible
from recjax.fitting.renewal.objective import padded_counts
from recjax.fitting.result import Fit
from recjax.model import Unconstrained

_ALIKE = 2.0  # on the parameters' covariance: groups share more than their drift, so each adds less than it seems
_SHRINKING = (1.0, 0.5, 0.2, 0.0)


def tracks(random: np.random.Generator, fit: Fit, counts: Counts, known: int) -> Iterator[tuple[System, Step]]:
    """First at the estimate. A draw that the first `known` periods rule out is pulled towards it. Enable x64 first."""
    mapping, (x, covariance) = Unconstrained(in_float64(fit.model), fit.free), estimate_of(fit)
    padded, widening = padded_counts(counts), _ALIKE if "common_drift" in fit.free else 1.0
    yield (best := track(model_at(mapping, x), padded))
    least = least_plausible(fit, np.asarray(best[1].predicted.log_probability)[:known].sum(), len(x), widening)
    vectors = draw_vectors(random, fit, x, widening * covariance)
    for vector in in_pairs(vectors, DRAWS // 2) if fit.sampled is None else vectors[1:]:
        for share in _SHRINKING:
            found = track(model_at(mapping, x + share * (vector - x)), padded)
            if np.asarray(found[1].predicted.log_probability)[:known].sum() >= least:
                break
        yield found
