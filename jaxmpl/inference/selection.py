"""The record of how the lasso chose a model's terms, and what the model says of it."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jaxmpl.inference.lasso.path import Lasso

WHY_NO_INTERVALS = (
    "These data chose the terms and shrank their ratios, so intervals and p-values would overstate what is known."
)


class Selection(NamedTuple):
    """Everything here but the `lasso` is saved.

    Attributes:
        folds: The number of folds that chose the penalty, or `None` if it was given.
        candidates: The names of all the coefficients that there were to choose from.
        lasso: The task, which can be done again on a resample.
    """

    penalty: float
    l1_ratio: float
    folds: int | None
    candidates: list[str]
    lasso: "Lasso | None" = None

    def description(self, n_chosen: int) -> str:
        """Return a sentence that says how so many coefficients were chosen."""
        source = "as given" if self.folds is None else f"from {self.folds}-fold cross-validation"
        return (
            f"{method_name(self.l1_ratio)} chose {n_chosen:,} of {len(self.candidates):,} coefficients, at the penalty "
            f"{self.penalty:.3g}, {source}."
        )


def method_name(l1_ratio: float) -> str:
    """Return the name of the penalty, as it begins a sentence."""
    return "The lasso" if l1_ratio == 1 else f"The elastic net with l1_ratio {l1_ratio:g}"
