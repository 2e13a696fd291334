"""The functions `fit_competing` and `fit_illness_death`."""

from collections.abc import Hashable, Mapping
from typing import Any

from jaxmpl.basis.base import Basis
from jaxmpl.models.states.model import StateModel
from jaxmpl.models.states.specification import competing_risks, illness_and_death
from jaxmpl.optimize.solver import Solver


def fit_competing(
    frame: Any,
    formula: str | Mapping[Any, str],
    left: str = "left",
    right: str = "right",
    *,
    cause: str | None = None,
    effects_on: str = "hazard",
    time: str | None = None,
    event: str | None = None,
    censored: Hashable | None = None,
    end: str | None = None,
    died: str | None = None,
    entry: str | None = None,
    strata: str | list[str] | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    weight_type: str | None = None,
    covariance: str | None = None,
    basis: str | Basis | Mapping[Any, str | Basis] = "mspline",
    knots: Any = None,
    order: int = 3,
    smoothing: str | float | Mapping[Any, str | float] = "auto",
    solver: str | Solver | None = None,
    no_event_code: float | None = None,
    nodes: int | None = None,
    time_unit: str | None = None,
    distribution: str | Mapping[Any, str] | None = None,
    **refused: Any,
) -> StateModel:
    """Fit a smooth hazard for each of several causes, of which only the first to happen is seen.

    The arguments that are not listed here are those of `fit`. Any other of its keywords is refused.

    Args:
        formula: One right-hand side for every cause, or a dict with one for each. `basis`, `knots` and `smoothing` may
            be dicts too, in which a cause that is left out has the default.
        cause: The column of the causes. Any value is a cause where there is an event, and a missing one there is
            a cause that is not known. Which causes are unknown must not depend on what they were.
        effects_on: With `"hazard"`, a ratio is of the rates of one cause among those who have had no event. With
            `"incidence"`, the model is Fine and Gray's, for all the causes at once.
        time: Instead of `left` and `right`, for exact and right-censored data. It goes with `event` or `censored`.
        censored: The value of `cause` that marks no event.
        end, died: Instead of `cause`, the columns of `fit_illness_death`. The causes are then `"illness"` and
            `"death"`, and an illness that was not found is taken not to have happened by `end`.
        distribution: `"exponential"`, `"weibull"` or `"gompertz"`, in place of the smooth baselines; or a dict.
        nodes: How many times within an interval the likelihood is evaluated at. By default they double from a few
            until more would change nothing.

    Raises:
        DataError: For what `fit` refuses, and for a cause in a row that has no event.

    Warns:
        ConvergenceWarning: If the fit is not to be trusted: it failed, a cause has too few events, one row decides a
            coefficient, the nodes are too few, or Fine and Gray's incidences add up to more than 1.
    """
    # This must stay the first statement, so that the only local names are the arguments.
    keywords = {name: value for name, value in locals().items() if name not in ("frame", "formula", "refused")}
    return StateModel(competing_risks(frame, formula, keywords, refused))


def fit_illness_death(
    frame: Any,
    formula: str | Mapping[str, str],
    left: str = "left",
    right: str = "right",
    *,
    end: str = "end",
    died: str = "died",
    clock: str = "forward",
    entry: str | None = None,
    strata: str | list[str] | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    weight_type: str | None = None,
    covariance: str | None = None,
    basis: str | Basis | Mapping[str, str | Basis] = "mspline",
    knots: Any = None,
    order: int = 3,
    smoothing: str | float | Mapping[str, str | float] = "auto",
    solver: str | Solver | None = None,
    no_event_code: float | None = None,
    nodes: int | None = None,
    time_unit: str | None = None,
    distribution: str | Mapping[Any, str] | None = None,
    **refused: Any,
) -> StateModel:
    """Fit the hazards of an illness that is found at visits, of death while well, and of death after the illness.

    Everyone is well at entry. Someone who was never seen ill may have fallen ill after the last visit. The arguments
    that are not listed here are those of `fit`. Any other of its keywords is refused.

    Args:
        formula: One right-hand side for all, or a dict with one for each of `"illness"`, `"death_well"` and
            `"death_ill"`. `basis`, `knots` and `smoothing` may be dicts too, in which one left out has the default.
        left, right: The last visit at which the subject was well, and the first at which it was ill, if any.
        end: The column of the time of death, or else of last contact.
        died: The column that says which of those it is.
        clock: With `"forward"`, death after the illness runs on the same time as the others. With `"reset"`, it runs on
            the time since the illness.
        distribution: `"exponential"`, `"weibull"` or `"gompertz"`, in place of the smooth baselines; or a dict.
        nodes: How many times within an interval the likelihood is evaluated at. By default they double from a few
            until more would change nothing.

    Raises:
        DataError: For what `fit` refuses, a death before the last visit, an illness after `end`, or a transition that
            no one was seen to make.

    Warns:
        ConvergenceWarning: If the fit is not to be trusted: it failed, a transition has too few events, one row decides
            a coefficient, or the nodes are too few.
    """
    # This must stay the first statement, so that the only local names are the arguments.
    keywords = {name: value for name, value in locals().items() if name not in ("frame", "formula", "refused")}
    return StateModel(illness_and_death(frame, formula, keywords, refused))
