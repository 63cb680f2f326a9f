"""Fit, simulate, check and forecast recursive and Hawkes point processes in JAX."""

from recjax import studies
from recjax.checks.counts import check_counts
from recjax.checks.declustering import decluster
from recjax.checks.reproduction import Reproduction, reproduction_number
from recjax.checks.rescaling import rescale
from recjax.checks.residuals import superthin
from recjax.core import static
from recjax.data import Counts, Events, Outcome
from recjax.engine.intensity import compensator, intensity, productivity
from recjax.engine.likelihood import log_likelihood, sampling_error
from recjax.errors import InputError, RecjaxWarning
from recjax.fitting.count_residuals import CountCheck
from recjax.fitting.dispatch import fit
from recjax.fitting.doubts import Doubt
from recjax.fitting.optimiser import Status
from recjax.fitting.posterior import posterior, solve
from recjax.fitting.result import Fit
from recjax.fitting.routes import explain
from recjax.fitting.sampling import sample
from recjax.forecasting.backtest import backtest
from recjax.forecasting.forecast import Forecast, forecast
from recjax.forecasting.nowcast import nowcast
from recjax.forecasting.scores import Backtest
from recjax.model import (
    Model,
    backgrounds,
    coupled,
    couplings,
    hawkes,
    kernels,
    parameter,
    patterns,
    productivities,
    recursive,
    spatial,
    unconstrain,
)
from recjax.model.variation import Reporting, Transmission
from recjax.reading import read
from recjax.renewal.simulation import simulate_counts
from recjax.simulation.paths import simulate
from recjax.simulation.sums import simulate_sums, simulate_totals
from recjax.studies.resampling import bootstrap
from recjax.studies.result import Study
from recjax.studies.runner import study
from recjax.version import __version__ as __version__

__all__ = [
    "Backtest",
    "CountCheck",
    "Counts",
    "Doubt",
    "Events",
    "Fit",
    "Forecast",
    "InputError",
    "Model",
    "Outcome",
    "RecjaxWarning",
    "Reporting",
    "Reproduction",
    "Status",
    "Study",
    "Transmission",
    "backgrounds",
    "backtest",
    "bootstrap",
    "check_counts",
    "compensator",
    "coupled",
    "couplings",
    "decluster",
    "explain",
    "fit",
    "forecast",
    "hawkes",
    "intensity",
    "kernels",
    "log_likelihood",
    "nowcast",
    "parameter",
    "patterns",
    "posterior",
    "productivities",
    "productivity",
    "read",
    "recursive",
    "reproduction_number",
    "rescale",
    "sample",
    "sampling_error",
    "simulate",
    "simulate_counts",
    "simulate_sums",
    "simulate_totals",
    "solve",
    "spatial",
    "static",
    "studies",
    "study",
    "superthin",
    "unconstrain",
]
