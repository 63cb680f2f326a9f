"""Fit and check a file of event times, dates or counts."""

from pathlib import Path

from recjax.job import Job
from recjax.report import Report
from recjax.report.analysis import add_analysis
from recjax.report.fits import headline


def run(job: Job) -> Report:
    data = job.data()
    infectors = job.infectors(data)
    fit = job.fit(data)
    fit.save(job.folder / "fit.json")
    report = Report(f"Fit to {Path(str(job.config.data.path)).name}", headline(fit))
    if getattr(data, "locations", None) is not None and fit.model.space is None:
        report.warn("The locations were read but not used. Add space=gaussian, or another kernel, to fit them.")
    if getattr(data, "marks", None) is not None and fit.model.marks is None:
        report.warn("The marks were read but not used. Add marks=exponential to fit them.")
    if fit.model.space is not None and fit.model.space.background is None:
        report.warn(
            "The background is taken to be even over the region, so an uneven population can pass for transmission "
            "and lengthen the delay. Give the population as model.grid."
        )
    with job.progress("Checking the fit"):
        add_analysis(report, fit, job.key, infectors=infectors)
    return report
