"""A function of the user's, over replicates and a grid."""

import inspect
from typing import Any

import recjax as rj
from recjax.experiments.shared.studies import Runner, fit_settings
from recjax.job import Job
from recjax.job.models import load_object
from recjax.report import Report
from recjax.report.summaries import add_summary


def run(job: Job) -> Report:
    """The function gets `study.settings`, and those of the run's model and options that it names."""
    runner, given = Runner(job, own=("function", "settings", "grid", "paired", "level"), fewest=2), job.options("study")
    function = load_object(str(given.get("function")))
    if not callable(function):
        raise rj.InputError(f"study.function={given.get('function')} is no function. Give FILE.py:NAME or module:NAME.")
    for name in ("settings", "grid"):
        if not isinstance(given.setdefault(name, {}), dict):
            raise rj.InputError(
                f"study.{name} must pair names with values, as in {{alpha:[0,1]}}; got {given[name]!r}."
            )
    named, level = inspect.signature(function).parameters, job.number("study.level", most=0.49)
    settings: dict[str, Any] = fit_settings(job)
    if unused := settings.keys() - named.keys():
        raise rj.InputError(
            f"The function has no argument {min(unused)}, so the options for that would have no effect."
        )
    settings |= {"model": job.model()} if "model" in named else {}
    settings |= {"end": job.number("end")} if "end" in named else {}
    settings = {name: value for name, value in (settings | given["settings"]).items() if name not in given["grid"]}
    study = runner.run("replicates", function, grid=given["grid"], paired=bool(given.get("paired")), **settings)
    points = f" at each of {study.point.max() + 1:,} points" * bool(study.grid)
    shared = " The points share their random numbers." * bool(study.grid and given.get("paired"))
    report = Report(
        f"A study of {getattr(function, '__name__', 'a function')}",
        f"{runner.replicates:,} simulated replicates{points}.{shared} Throughout, ± is one Monte Carlo standard error.",
    )
    add_summary(report, study.summary(level), job.folder / "summary.csv", level)
    runner.account(report)
    return report
