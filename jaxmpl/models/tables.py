"""Several models in one table."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxmpl.models.model import Model
from jaxmpl.reports.columns import side_by_side
from jaxmpl.reports.table import Table
from jaxmpl.runtime.errors import DataError


def table(
    models: Sequence[Model | Sequence[Model]] | Mapping[Any, Model | Sequence[Model]],
    labels: Mapping[Any, str] | None = None,
    *,
    units: Mapping[str, Any] | None = None,
    level: float = 0.95,
    digits: int = 2,
) -> Table:
    """Models side by side, as a journal prints them.

    Args:
        models: A list, or a dict from each column's title to its model. In place of a model, a list of models that
            share no term fills one column, as the crude ratios of one variable at a time do.
        labels: As in `Model.table`.
        units: As in `Model.table`.
        level: Of the intervals.
        digits: As in `Model.table`.
    """
    if isinstance(models, Model):
        models = [models]
    if isinstance(models, Sequence):
        models = {f"Model {number}" * (len(models) > 1): own for number, own in enumerate(models, 1)}
    given = models.items() if isinstance(models, Mapping) else ()
    columns = {str(title): list(own) if isinstance(own, Sequence) else [own] for title, own in given}
    if not columns or not all(own and all(isinstance(model, Model) for model in own) for own in columns.values()):
        raise DataError("`models` must be a list of fitted models, or a dict from each column's title to its model.")
    fits = {title: [model._fitted for model in own] for title, own in columns.items()}
    return side_by_side(fits, labels, units, level, digits)
