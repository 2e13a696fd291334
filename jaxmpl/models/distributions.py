"""The function `compare_distributions`, which sets the parametric models beside the smooth one."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmpl import plots
from jaxmpl.hazards.distributions import DISTRIBUTIONS
from jaxmpl.models.fit import fit
from jaxmpl.models.model import Model
from jaxmpl.models.printing import spaced
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, check_choice, gathered_warnings, warn
from jaxmpl.tables.libraries import as_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SMOOTH = "smooth"

_OF_SMOOTH_ALONE = ("family", "basis", "knots", "order", "smoothing")


def compare_distributions(
    frame: Any, formula: str, distributions: Sequence[str] | None = None, **options: Any
) -> "DistributionComparison":
    """Fit the smooth model and each distribution to the same rows.

    Args:
        frame, formula: As in `fit`.
        distributions: Their names. The default is all five.
        options: Other keywords of `fit`. `family`, `basis`, `knots`, `order` and `smoothing` are the smooth model's.

    Warns:
        ConvergenceWarning: For each model that is in doubt, under its name.
    """
    if "distribution" in options or isinstance(distributions, str):
        raise DataError('Give the names as a list, such as distributions=["weibull", "lognormal"].')
    names = list(DISTRIBUTIONS if distributions is None else distributions)
    for name in names:
        check_choice("distribution", name, list(DISTRIBUTIONS))
    frame = as_frame(frame)
    shared = {name: value for name, value in options.items() if name not in _OF_SMOOTH_ALONE}

    # The smooth fit gives the warnings about the rows, which are the same for all.
    models = {SMOOTH: fit(frame, formula, **options)}
    for name in names:
        with gathered_warnings():
            models[name] = fit(frame, formula, distribution=name, **shared)
        for note in models[name]._fitted.notes:
            warn(f"With {name!r}: {note}", ConvergenceWarning)
    return DistributionComparison(models)


class DistributionComparison:
    """This is what `compare_distributions` returns.

    Attributes:
        models: Each `Model`, under `"smooth"` or the name of its distribution.
        table: Each one's `edf`, `loglik`, `aic`, and its `excess` over the least `aic`, with the best first. A fit that
            failed has NaN. Sampling weights are scaled to a mean of 1 here, as their own scale means nothing.
    """

    def __init__(self, models: dict[str, Model]) -> None:
        self.models = models
        unit = models[SMOOTH]._fitted.rows_for("A comparison").sample.weight_unit
        rows = [(model.edf, model.loglik / unit) if model.converged else (np.nan, np.nan) for model in models.values()]
        table = pd.DataFrame(rows, pd.Index(list(models), name="model"), ["edf", "loglik"])
        table["aic"] = 2 * table["edf"] - 2 * table["loglik"]
        self.table = table.assign(excess=table["aic"] - table["aic"].min()).sort_values("aic")

    def plot(
        self,
        by: Any = None,
        until: float | None = None,
        ax: "Axes | None" = None,
        *,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Draw each model's mean survival over Turnbull's curve, and on past the data, where the ground is shaded.

        Args:
            by: A column of the model, whose levels get a panel each. The result is the first panel.
            until: The last time. The default is twice the end of the data.
            ax, labels: As in `Model.plot`.
        """
        fits = {name: model._fitted for name, model in self.models.items() if model.converged}
        if not fits:
            raise DataError("No model converged, so there is nothing to draw.")
        return plots.plot_distributions(fits, by, until, ax, labels)

    def __repr__(self) -> str:
        lines = [
            spaced(self.table.map("{:.2f}".format).replace("nan", "failed").rename_axis(None)),
            "",
            "The least AIC fits the follow-up best. It cannot say which model is right beyond that.",
        ]
        if self.models[SMOOTH]._fitted.covariance == "robust":
            lines.append("It does not allow for clusters or sampling weights, so small differences mean even less.")
        return "\n".join(lines)
