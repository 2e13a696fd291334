"""The function `load`, which opens a saved model of either class."""

import os

from jaxmpl.inference.fitted import Fitted
from jaxmpl.models.model import Model
from jaxmpl.models.states.model import StateModel
from jaxmpl.runtime.errors import ConvergenceWarning, warn
from jaxmpl.saving import document


def load(path: str | os.PathLike[str]) -> Model | StateModel:
    """Return the model that `save` wrote. Neither opening nor using it runs code from the file.

    Raises:
        DataError: For a damaged file, one from a newer jaxmpl, or a formula outside the listed transforms.

    Warns:
        ConvergenceWarning: Again, if the fit did.
    """
    fitted = document.read(path)
    for note in fitted.notes:
        warn(note, ConvergenceWarning)
    return Model(fitted) if isinstance(fitted, Fitted) else StateModel(fitted)
