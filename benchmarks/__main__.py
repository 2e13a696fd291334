"""Run the benchmarks on JAX's default device, and print a Markdown table."""

import argparse
import os
import platform

import jax
import loky

from benchmarks import (
    death_designs,
    deaths,
    families,
    gpu,
    groups,
    growth,
    lasso,
    many,
    mixture_designs,
    mixtures,
    odd_rows,
    peers,
    pipelines,
    precision,
    predictions,
    reading,
    scans,
    schemes,
    single,
    sizes,
    startup,
    study,
    time_designs,
    time_models,
    trials,
    validation,
    waiting,
)
from benchmarks.timing import row


def main() -> None:
    sections = {
        "waiting": waiting.waiting,
        "analysis": waiting.ten_models,
        "tour": waiting.a_tour,
        "agreement": waiting.agreement,
        "heavy": waiting.heavy_work,
        "single": single.one_fit,
        "gradient": single.gradient,
        "batch": many.batch,
        "bootstrap": many.bootstrap,
        "arithmetic": many.arithmetic,
        "float32": precision.float32,
        "gpu": gpu.beside_the_cpu,
        "groups": groups.many,
        "large-fit": groups.large,
        "scan": scans.speed,
        "scan-peers": scans.beside_r,
        "scan-level": scans.level,
        "scan-agreement": scans.agreement,
        "odds": families.odds,
        "odds-coverage": families.coverage,
        "time-peers": time_models.beside_r,
        "time-growth": time_models.growth,
        "time-compilations": time_models.compilations,
        "time-coverage": time_designs.coverage,
        "mixture-peers": mixtures.beside_r,
        "mixture-growth": mixtures.growth,
        "quadrature": mixtures.quadrature,
        "frailty-coverage": mixture_designs.frailty_coverage,
        "frailty-entry": mixture_designs.entry_coverage,
        "cure-coverage": mixture_designs.cure_coverage,
        "false-cures": mixture_designs.false_cures,
        "death-coverage": lambda: death_designs.coverage(arguments.replicates),
        "death-peers": deaths.beside_r,
        "death-growth": deaths.growth,
        "information": pipelines.information,
        "fit-check": pipelines.check_of_fit,
        "logrank-level": trials.logrank_level,
        "logrank-growth": trials.logrank_growth,
        "trial-coverage": trials.coverage,
        "firth": trials.firth,
        "imputation": trials.imputation,
        "score-bias": validation.bias,
        "score-coverage": validation.coverage,
        "optimism": validation.optimism,
        "lasso-optimism": validation.optimism_of_lasso,
        "lasso": lasso.beside_coxnet,
        "lasso-conditions": lasso.conditions,
        "weibull": schemes.beside_lifelines,
        "tests-growth": schemes.growth,
        "scheme-coverage": lambda: schemes.coverage(arguments.replicates),
        "far-values": odd_rows.far_values,
        "wide-interval": odd_rows.wide_interval,
        "last-event": odd_rows.after_the_last_event,
        "case-cohort": odd_rows.case_cohort,
        "rows": growth.rows,
        "stream": growth.stream,
        "startup": startup.startup,
        "adaptive": study.adaptive,
        "reading": reading.reading,
        "predictions": predictions.predictions,
        "peers": lambda: sizes.against_n(arguments.plot),
        "study": lambda: study.whole_study(arguments.out),
    }
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument("--plot", help="where to write the plot of time against n")
    parser.add_argument("--out", help="a new folder in which to keep the study that is timed")
    parser.add_argument(
        "--replicates",
        type=int,
        default=death_designs.REPLICATES,
        help="how many data sets `death-coverage` or `scheme-coverage` fits for each design",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"unknown section {unknown.pop()!r}")

    # A first call is timed with its compilation, and a warm one is compiled. The sections on waiting set their own.
    os.environ["JAXMPL_CACHE_DIR"] = ""
    os.environ["JAXMPL_COMPILE"] = "always"
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0].device_kind
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, float64, {device}, {loky.cpu_count()} cores\n")
    print("| Measure | Measured | Result |\n| --- | --- | --- |")
    # `waiting` is the four sections after it.
    for name in arguments.sections or list(sections)[1:]:
        try:
            sections[name]()
        except peers.Unavailable as reason:
            row(name, f"skipped: {reason}")


if __name__ == "__main__":
    main()
