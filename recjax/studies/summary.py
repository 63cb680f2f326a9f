"""A study's performance measures with their Monte Carlo errors, after Morris, White and Crowther (2019)."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from recjax.studies.tables import Values

if TYPE_CHECKING:
    import pandas as pd

MEASURES = ("mean", "bias", "rmse", "coverage", "size", "power", "rejection")
COLUMNS = ["quantity", "replicates", "left_out", "truth", *(name + end for name in MEASURES for end in ("", "_mcse"))]
_ROLE = re.compile(r"(?<![^.])(estimate|p_value|truth|lower|upper|stderr|null|outcome|status|identified)(?![^.[])")


def summarised(
    columns: Values, points: list[tuple[dict[str, Any], np.ndarray]], used: np.ndarray, tested: np.ndarray, level: float
) -> pd.DataFrame:
    """`Study.summary`. Each point has its labels and its rows; estimates count if `used`, and p-values if `tested`."""
    import pandas as pd

    records = []
    for labels, rows in points:
        own = {name: column[rows].astype(float) for name, column in columns.items()}
        keys = {f"grid.{key}" if key in COLUMNS else key: label for key, label in labels.items()}
        with np.errstate(all="ignore"):
            records += [keys | record for record in _records(own, labels, used[rows], tested[rows], level)]
    frame = pd.DataFrame(records)
    return frame[[name for name in frame if name not in COLUMNS] + [name for name in COLUMNS if name in frame]]


def _records(
    columns: Values, labels: Mapping[str, Any], used: np.ndarray, tested: np.ndarray, level: float
) -> Iterator[dict[str, Any]]:
    for name, column in columns.items():
        role = found[1] if (found := _ROLE.search(name)) else None
        if role not in (None, "estimate", "p_value"):
            continue
        kept = tested if role == "p_value" else used
        beside = {other: columns.get(_ROLE.sub(other, name, 1)) for other in ("truth", "lower", "upper", "null")}
        beside = {other: values[kept] for other, values in beside.items() if role and values is not None}
        quantity = ".".join(filter(None, _ROLE.sub("", name, 1).split("."))).replace(".[", "[")
        record = {"quantity": quantity if quantity[:1] not in "[" else name, "replicates": int(kept.sum())}
        record["left_out"], values = len(kept) - int(kept.sum()), column[kept]
        if role == "p_value":
            yield record | _of_test(np.where(np.isnan(values), np.nan, values <= level), beside.get("null"))
            continue
        last = quantity.rpartition(".")[2]
        # A function that returns some truths has its reasons for leaving out the others.
        tells = found and any(other.startswith(name[: found.start()] + "truth") for other in columns)
        given = labels.get(last, labels.get(f"model.{last}")) if role and not tells else None
        truth = beside.get("truth", np.full(len(values), given) if type(given) in (int, float) else None)
        yield record | _mean("mean", values) | ({} if truth is None else _of_estimate(values, truth, beside))


def _of_estimate(values: np.ndarray, truth: np.ndarray, beside: Mapping[str, Any]) -> dict[str, float]:
    mse, error = _mean("mse", (values - truth) ** 2).values()
    found = {"truth": float(np.median(truth)) if len(truth) else np.nan} | _mean("bias", values - truth)
    found |= {"rmse": mse**0.5, "rmse_mcse": error / (2 * mse**0.5) if mse else 0.0}
    if {"lower", "upper"} <= beside.keys():
        found |= _mean("coverage", (beside["lower"] <= truth) & (truth <= beside["upper"]))
    return found


def _of_test(rejects: np.ndarray, null: np.ndarray | None) -> dict[str, float]:
    if null is None:
        return _mean("rejection", rejects)
    parts = {"size": rejects[null != 0], "power": rejects[null == 0]}
    return {key: value for name, own in parts.items() if len(own) for key, value in _mean(name, own).items()}


def _mean(name: str, values: np.ndarray) -> dict[str, float]:
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return {name: float(values.mean()) if len(values) else np.nan, f"{name}_mcse": float(error)}
