"""Run the sections of the benchmark, each in a process of its own so that its peak memory is its own."""

import argparse
import os
import platform
import re
import subprocess
import sys

import jax

from benchmarks import (
    catalogues,
    counts,
    fitting,
    forecasts,
    groups,
    hubs,
    likelihood,
    nowcasts,
    own_studies,
    picture,
    regression,
    search,
    streams,
    studies,
)

SECTIONS = (
    *(likelihood.recursive, likelihood.long_memory, likelihood.any_model, likelihood.hawkes),
    *(fitting.measles, fitting.small_fit, studies.simulation, studies.throughput),
)
ON_REQUEST = (
    *(
        regression.beside_last_release,
        regression.many_series,
        own_studies.grid,
        own_studies.sequences,
        own_studies.bootstrap,
    ),
    *(studies.same_maxima, search.highest_maximum),
    *(likelihood.space, likelihood.heavy_tail, fitting.large, studies.billion),
    *(groups.ten_groups, groups.hundred_groups, groups.many_groups),
    *(counts.hundred_weeks, counts.daily_counts, counts.many_districts, counts.reproduction),
    *(
        hubs.both_streams,
        hubs.admissions_alone,
        hubs.rsv,
        hubs.hub_round,
        forecasts.states,
        forecasts.weser_ems,
        forecasts.towns,
        forecasts.single_series,
    ),
    *(
        nowcasts.ebola_as_known,
        nowcasts.weekly_nowcasts,
        nowcasts.daily_nowcasts,
        nowcasts.simulated_nowcasts,
        streams.cases_and_deaths,
    ),
    *(hubs.terms, catalogues.san_jacinto, catalogues.california, catalogues.beside_release),
    *(catalogues.whole_report, catalogues.tenfold, catalogues.polygon_coverage, picture.picture),
)


def main() -> int:
    """Print the chosen sections as Markdown."""
    every = {section.__name__: section for section in (*SECTIONS, *ON_REQUEST)}
    parser = argparse.ArgumentParser(
        "scripts/benchmark",
        description="Measure recjax beside its peers.",
        epilog="`scripts/benchmark gpu` times a GPU beside a hand-written baseline, and has its own --help.",
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(every)}; by default those up to throughput")
    parser.add_argument("--here", action="store_true", help="run one section in this process, as for profiling")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(every):
        parser.error(f"there is no section {min(unknown)}")
    # Else the first process to touch a GPU would take most of its memory from the others.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if arguments.here:
        jax.config.update("jax_enable_x64", True)
        every[arguments.sections[0]]()
        return 0
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind} ({jax.default_backend()})"
    machine = f"{devices}, {os.cpu_count()} {platform.machine()} cores"
    heading = f"Python {platform.python_version()}, JAX {jax.__version__}, {machine}, float64"
    print(f"# {heading}")
    rows, failed = [], False
    for name in arguments.sections or [section.__name__ for section in SECTIONS]:
        print(f"\n## {every[name].__doc__}\n", flush=True)
        command = [sys.executable, "-u", "-m", "benchmarks", "--here", name]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            for line in process.stdout or ():
                print(line, end="", flush=True)
                if figure := re.fullmatch(r"- (.+): (\S+) \(target: .*\)\n", line):
                    rows.append(f"| {name} | {figure[1]} | {figure[2]} |")
        rows += [f"| {name} | failed | |"] * bool(process.returncode)
        failed |= bool(process.returncode)
    print(f"\n## Summary, to send in\n\n{heading}\n\n| Section | Figure | |\n|---|---|---|", *rows, sep="\n")
    return failed
