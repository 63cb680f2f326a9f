"""Fit, simulate, check and forecast recursive and Hawkes point processes in JAX."""

from recjax import studies
from recjax._pytree import static
from recjax.data.counts import Counts
from recjax.data.events import Events, Outcome
from recjax.data.reading import read
from recjax.engine.intensity import compensator, intensity, productivity
from recjax.engine.likelihood import log_likelihood
from recjax.engine.simulation import simulate, simulate_sums, simulate_totals
from recjax.errors import InputError, RecjaxWarning
from recjax.inference.counts.checks import CountCheck, check_counts
from recjax.inference.declustering import decluster
from recjax.inference.fitting import fit
from recjax.inference.forecasting.backtest import Backtest, backtest
from recjax.inference.forecasting.forecast import Forecast, forecast
from recjax.inference.residuals import rescale, superthin
from recjax.inference.result import Fit
from recjax.inference.solve import solve
from recjax.inference.solver import Status
from recjax.model import backgrounds, kernels, productivities, spatial
from recjax.model.model import Model, hawkes, recursive
from recjax.model.part import parameter
from recjax.model.unconstrained import unconstrain
from recjax.studies.result import Study
from recjax.studies.runner import study

__all__ = [
    "Backtest",
    "CountCheck",
    "Counts",
    "Events",
    "Fit",
    "Forecast",
    "InputError",
    "Model",
    "Outcome",
    "RecjaxWarning",
    "Status",
    "Study",
    "backgrounds",
    "backtest",
    "check_counts",
    "compensator",
    "decluster",
    "fit",
    "forecast",
    "hawkes",
    "intensity",
    "kernels",
    "log_likelihood",
    "parameter",
    "productivities",
    "productivity",
    "read",
    "recursive",
    "rescale",
    "simulate",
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
