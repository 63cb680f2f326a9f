"""The runs of a finished Hydra multirun, in one table."""

from pathlib import Path
from typing import Any

import pandas as pd
import yaml

import recjax as rj
from recjax.core.files import read_json
from recjax.errors import first_few
from recjax.job import Job
from recjax.job.running import FORMAT
from recjax.report import Report
from recjax.report.summaries import add_summary
from recjax.studies.summary import COLUMNS

_PROVENANCE = {"format", "seed", "device_count", "config", "versions"}


def run(job: Job) -> Report:
    """Each override that differs between the runs becomes a column."""
    root = Path(str(job.config.runs)).expanduser()
    saved = {path.parent.parent: path for path in root.rglob(".hydra/overrides.yaml")}
    overrides = {folder: _parsed(saved[folder]) for folder in sorted(saved, key=lambda one: (len(str(one)), one))}
    overrides = {folder: own for folder, own in overrides.items() if own.get("experiment") != "gather"}
    results = {
        folder: read_json(folder / "result.json", "result", FORMAT)
        for folder in overrides
        if (folder / "result.json").exists()
    }
    if not results:
        raise rj.InputError(f"{root} holds no finished run. Give the folder of a sweep, such as multirun/DATE/TIME.")
    every = pd.DataFrame(overrides.values(), index=list(overrides))
    varied = every.loc[:, every.astype(str).nunique() > 1].fillna("default")
    if varied.astype(str).duplicated().any() or varied.empty:
        varied = varied.assign(run=[str(folder.relative_to(root)) for folder in overrides])
    frames = []
    for folder, result in results.items():
        frame = pd.DataFrame(result.get("summary") or _numbers(result))
        keys = {f"run.{key}" if key in {*frame, *COLUMNS} else key: value for key, value in varied.loc[folder].items()}
        frames.append(frame.assign(**keys)[[*keys, *frame]])
    table = pd.concat(frames, ignore_index=True).infer_objects()
    measures = [name for name in COLUMNS if name in table]
    table = table[[*table.columns.drop(measures), *measures]].astype(dict.fromkeys(measures[1:], float))
    report = Report(f"The {len(results):,} runs in {root.resolve().name}", "± is one Monte Carlo standard error.")
    if unfinished := [str(folder.relative_to(root)) for folder in overrides if folder not in results]:
        report.warn(f"These runs failed or have not finished, and are left out: {first_few(unfinished)}.")
    for folder, result in results.items():
        failed = [f"FAIL: {verdict['claim']}." for verdict in result["verdicts"] if not verdict["passed"]]
        report.warn(*(f"Run {folder.relative_to(root)}: {text}" for text in result["warnings"] + failed))
    levels = {result.get("level") for result in results.values()}
    add_summary(report, table, job.folder / "summary.csv", levels.pop() if len(levels) == 1 else None)
    return report


def _parsed(path: Path) -> dict[str, Any]:
    """The overrides, with numbers as numbers."""
    pairs = (str(text).lstrip("+~").partition("=")[::2] for text in yaml.safe_load(path.read_text("utf-8")) or [])
    return {key: pd.to_numeric(text) if pd.notna(pd.to_numeric(text, "coerce")) else text for key, text in pairs}


def _numbers(result: dict[str, Any], prefix: str = "") -> list[dict[str, Any]]:
    """For a run without a summary: each single number, with its Monte Carlo error if it has one."""
    if type(result.get("value")) is float and "stderr" in result:
        return [{"quantity": prefix.rstrip("."), "mean": result["value"], "mean_mcse": result["stderr"]}]
    found = []
    for name, value in result.items():
        if isinstance(value, dict) and (prefix or name not in _PROVENANCE):
            found += _numbers(value, f"{prefix}{name}.")
        elif isinstance(value, int | float) and (prefix or name not in _PROVENANCE):
            found.append({"quantity": prefix + name, "mean": float(value)})
    return found
