"""The figures of a study, each with its Monte Carlo error, beside the paper's."""

from collections.abc import Iterator
from importlib import resources
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.study.design import QUARTILES
from jaxmpl.study.records import Intervals, Records
from jaxmpl.study.settings import ScenarioSettings


class _FigureKey(NamedTuple):
    """The columns that identify a figure, in a study's table and in the paper's."""

    design: str
    n: int
    exact_fraction: float
    method: str
    target: str
    statistic: str


class _Figure(NamedTuple):
    """A value over the replicates, and its Monte Carlo standard error."""

    value: float
    mc_error: float


def true_values(scenario: ScenarioSettings) -> dict[str, float]:
    """Return the name and the true value of each target. The targets are the columns of the records."""
    beta_names = [f"beta{j + 1}" for j in range(len(scenario["beta"]))]
    hazard_names = [f"h0_t{j + 1}" for j in range(QUARTILES)]
    values = scenario["beta"] + scenario["hazard"][:QUARTILES]
    return dict(zip(beta_names + hazard_names, values, strict=True))


def summarize(scenarios: dict[str, ScenarioSettings], records: dict[tuple[str, str], Records]) -> pd.DataFrame:
    """Return `Study.table`, with a row for each figure, from the records of each scenario and method."""
    paper_figures = _paper_figures()
    rows = []
    for (name, method), method_records in records.items():
        scenario = scenarios[name]
        for target, statistic, figure in _figures(method_records, true_values(scenario)):
            key = _FigureKey(
                design=scenario["design"],
                n=scenario["n"],
                exact_fraction=scenario["exact"],
                method=method,
                target=target,
                statistic=statistic,
            )
            published = np.nan
            if scenario["in_paper"]:
                published = paper_figures.get(key._replace(method=_name_in_paper(method)), np.nan)
            rows.append((*key, figure.value, figure.mc_error, published))
    return pd.DataFrame(rows, columns=[*_FigureKey._fields, "value", "mc_error", "paper"])


def _figures(records: Records, truths: dict[str, float]) -> Iterator[tuple[str, str, _Figure]]:
    """Yield each target, statistic and figure. Failed fits are counted, and left out of the other figures."""
    converged = records.converged
    failures = _Figure(value=float(np.sum(~converged)), mc_error=float(np.sqrt(len(converged)) * converged.std()))
    yield "fit", "failures", failures
    if converged.sum() < 2:
        return
    for column, (target, truth) in enumerate(truths.items()):
        fits = Intervals(
            estimate=records.estimate[converged, column],
            se=records.se[converged, column],
            lower=records.lower[converged, column],
            upper=records.upper[converged, column],
        )
        for statistic, figure in _target_figures(fits, truth, with_power=target.startswith("beta")):
            yield target, statistic, figure
    yield "h0", "discrepancy", _mean(records.discrepancy[converged])


def _target_figures(fits: Intervals, truth: float, with_power: bool) -> Iterator[tuple[str, _Figure]]:
    """Yield each statistic of one target, with its figure. A method without standard errors has only the first two."""
    if truth != 0:
        yield "relative_bias", _mean(fits.estimate / truth - 1)
    else:
        yield "bias", _mean(fits.estimate)
    yield "monte_carlo_se", _standard_deviation(fits.estimate)
    if np.isnan(fits.se).all():
        return
    yield "mean_se", _mean(fits.se)
    yield "coverage", _mean((fits.lower <= truth) & (truth <= fits.upper))
    if with_power:
        yield "power", _mean((fits.lower > 0) | (fits.upper < 0))


def _mean(values: np.ndarray) -> _Figure:
    return _Figure(value=float(values.mean()), mc_error=float(values.std(ddof=1) / np.sqrt(len(values))))


def _standard_deviation(values: np.ndarray) -> _Figure:
    """Return the standard deviation, with its error by the delta method from that of the variance."""
    deviation = values.std(ddof=1)
    variance_error = _mean((values - values.mean()) ** 2).mc_error
    if deviation == 0:
        return _Figure(value=deviation, mc_error=variance_error)
    return _Figure(value=deviation, mc_error=variance_error / (2 * deviation))


def _name_in_paper(method: str) -> str:
    """Return the paper's method that a variant is compared with, such as `MPL-M` for `MPL-M-adaptive`."""
    return "-".join(method.split("-")[:2])


def _paper_figures() -> dict[_FigureKey, float]:
    """Return the simulation tables of Ma, Couturier, Heritier and Marschner; `failures` adds their two kinds."""
    with resources.files(__package__).joinpath("paper_tables.csv").open("rb") as file:
        table = pd.read_csv(file)
    table["design"] = "sim" + table["simulation"].astype(str)
    return table.set_index(list(_FigureKey._fields))["value"].to_dict()
