"""A made-up hub's tasks.json, and made-up paths for it."""

import numpy as np
import pandas as pd

import recjax as rj
from recjax.forecasting.submission import CHANGES, Series

WEEKS = list(pd.date_range("2023-12-02", periods=10, freq="7D").astype(str))
LEVELS = [0.05, 0.5, 0.95]


def task(target, kind, outputs, ahead=True):
    ids = {"reference_date": WEEKS, "target": [target], "location": ["US", "01", "02", "06"]}
    ids |= {"horizon": [-1, 0, 1] if ahead else None, "target_end_date": WEEKS if ahead else None}
    about = {"target_id": target, "target_name": f"{target} in hospital", "target_keys": {"target": target}}
    return {
        "task_ids": {name: {"required": None, "optional": values} for name, values in ids.items()},
        "output_type": outputs,
        "target_metadata": [about | {"target_type": kind, "is_step_ahead": ahead}],
    }


def listing(ids, **limits):
    return {
        "output_type_id": {"required": ids},
        "is_required": False,
        "value": {"type": "double", "minimum": 0, **limits},
    }


SAMPLES = {"type": "character", "max_length": 15, "min_samples_per_task": 20, "max_samples_per_task": 20}
SAMPLES = {"output_type_id_params": SAMPLES | {"compound_taskid_set": ["location", "target"]}, "is_required": False}
TASKS = [
    task("stays", "continuous", {"quantile": listing(LEVELS), "sample": SAMPLES | {"value": {"type": "integer"}}}),
    task("visits", "continuous", {"quantile": listing(LEVELS, maximum=1)}),
    task("change", "ordinal", {"pmf": listing(list(CHANGES), maximum=1)}),
    task("peak size", "continuous", {"quantile": listing(LEVELS)}, ahead=False),
    task("peak week", "date", {"pmf": listing(WEEKS, maximum=1)}, ahead=False),
]
CONFIG = {"rounds": [{"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": TASKS}]}


def series(paths, whole=None):
    """From each place's paths over `WEEKS`, of which the first four are past."""
    samples, edges = 1.0 * np.dstack(list(paths.values())), 7.0 * np.arange(len(WEEKS) + 1)
    labels = {"time_unit": "day", "origin": "2023-11-26", "groups": tuple(paths)}
    past = rj.Counts(edges[:5], samples[0, :4], **labels)
    return Series(past, rj.Forecast(edges, samples, warnings=(), **labels), whole)
