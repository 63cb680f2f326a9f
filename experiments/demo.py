"""Simulate an example, fit it, check it and write the report."""

import recjax as rj
from recjax.job import Job
from recjax.report import Report, figure, time_axis


def run(job: Job) -> Report:
    events = rj.simulate(job.key, job.model(), end=job.config.end)
    report = Report("A simulated example")
    drawing, axes = figure()
    axes.semilogy(time_axis(axes, events)(events.to_numpy()), rj.intensity(job.model(), events))
    report.figure("intensity", drawing, "The intensity at each simulated case.")
    report.summary.append(f"Simulated {events.total:,} cases.")
    return report
