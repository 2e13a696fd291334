"""A fitted model. Its methods only hand its records to the other parts."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmpl import inference, plots, reports
from jaxmpl.engine.solution import Solution
from jaxmpl.frames.new_data.populations import set_to_each
from jaxmpl.frames.new_data.profiles import Profiles, Subpopulation, baseline_profiles, new_profiles
from jaxmpl.frames.new_data.row_labels import row_labels, with_labels
from jaxmpl.hazards.families import Family
from jaxmpl.inference import parametric, predictions, trials
from jaxmpl.inference.advice import with_advice
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.predictions.curves import curve_bands, curve_frame
from jaxmpl.inference.predictions.times import checked_given
from jaxmpl.inference.selection import WHY_NO_INTERVALS
from jaxmpl.likelihood.observations import Observations
from jaxmpl.models import printing
from jaxmpl.models.fit_check import FitCheck
from jaxmpl.runtime.errors import DataError, check_choice
from jaxmpl.saving import document
from jaxmpl.tables.libraries import as_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmpl.inference.bootstrap import Bootstrap
    from jaxmpl.inference.predictions.functional_intervals import Question
    from jaxmpl.reports.table import Table


class Model:
    """A fitted model is what `fit` and `load` return.

    `print(model)` gives the table, the counts of rows and the state of the fit.

    Wherever it appears, `given` conditions on survival to that time, and `level` is that of the intervals.
    `history` gives the new rows' covariates a path, as in `fit`; without it they stay as they are.
    Predictions average over a frailty, unless given its value as `frailty`. In a cure model they are for the whole
    population, unless `susceptible` is true.

    Attributes:
        solution: The engine's `Solution`, in NumPy arrays, with the model's own kind of covariance.
        family: The `Family` that was fitted.
        frailty: The variance of a shared frailty, its test, and each cluster's value; or `None`.
        cure: The logistic model for being susceptible, and the share cured; or `None`.
        distribution: The shape and the scale of a parametric model; or `None`.
        converged: Whether the estimate is a finite maximum.
        n: The number of rows used. It is 0 if `with_solution` was given a fit to other rows.
        loglik: The log-likelihood, without the penalty.
        smoothing: λ. To fit at this value again, give `basis=model.solution.basis` with it.
        edf: The effective degrees of freedom, of the coefficients and the baseline together.
        aic: `2 edf - 2 loglik`.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._layout = fitted.layout
        self._names = fitted.terms
        self.family: Family = fitted.solution.family
        self.solution: Solution = fitted.solution
        self.converged = fitted.converged
        self.n = sum(fitted.counts.values())
        self.loglik = float(self.solution.loglik)
        self.smoothing = float(self.solution.smoothing)
        self.edf = float(self.solution.edf)
        self.aic = 2 * self.edf - 2 * self.loglik
        estimates = {self.solution.law.keyword: fitted.findings.estimate(fitted)}
        self.frailty = estimates.get("frailty")
        self.cure = estimates.get("cure")
        self.distribution = parametric.estimate_of(fitted)

    @property
    def coef(self) -> pd.Series:
        """The coefficients, by term: log hazard ratios, or in the odds family log odds ratios.

        Those of the splines in `tv` and `s` mean nothing one by one: see `effect`. With a frailty they compare rows
        that have the same one, and in a cure model they describe the susceptible. Those that the lasso left out are
        0 here, and have no place in any other result.
        """
        return self._fitted.by_candidate(np.array(self.solution.params.beta), "coef", 0.0)

    @property
    def se(self) -> pd.Series:
        """The standard errors of the coefficients, by term."""
        return self._fitted.by_candidate(np.asarray(self.solution.se), "se", np.nan)

    def cov(self, kind: str | None = None) -> pd.DataFrame:
        """Return the covariance of the coefficients: `"bayesian"`, `"sandwich"`, `"robust"`, or the model's own."""
        self._fitted.refuse_selection("`cov`")
        if kind in (None, self._fitted.covariance):
            of_all_params = np.asarray(self.solution.covariance)
        else:
            of_all_params = self._fitted.rows_for("Another covariance").covariance(str(kind))
        n_terms = len(self._names)
        return pd.DataFrame(np.array(of_all_params[:n_terms, :n_terms]), self._names, self._names)

    def summary(self, level: float = 0.95, *, interval: str | None = None, scale: str | None = None) -> pd.DataFrame:
        """Return Wald tests, and `exp(coef)` with its interval, `lower` to `upper`.

        That column is named for what it is: `hazard_ratio`, `odds_ratio`, or in other families `exp_coef`.
        The splines of `tv` and `s` have no ratios, and are in `term_tests` instead.

        With `interval="profile"`, the limits are from the profile likelihood and `p` from a likelihood ratio test, both
        at the fitted smoothing. `se` and `z` stay as they are. That takes about six refits for each coefficient.
        The default is `"wald"`, unless the fit had `firth`.

        With `scale="time"`, a `distribution` gives `time_ratio`, by which a term multiplies the time to the event, and
        its logarithm as `coef`. Those limits are Wald's.
        """
        if scale is not None:
            check_choice("scale", scale, ["time"], "or None")
            check_choice("interval", interval or "wald", ["wald"], 'with scale="time"')
            return parametric.time_ratio_table(self._fitted, level)
        advice = None if self._fitted.selection is None else WHY_NO_INTERVALS
        return with_advice(self._fitted.summary(level, interval), advice)

    def describe(self, level: float = 0.95, details: bool = False) -> str:
        """Return what `print(model)` shows.

        `details` adds the knots, the smoothing value, the log-likelihood and the AIC.
        """
        return printing.as_text(self._fitted, level, details)

    def table(
        self,
        labels: Mapping[Any, str] | None = None,
        *,
        units: Mapping[str, Any] | None = None,
        level: float = 0.95,
        digits: int = 2,
        interval: str | None = None,
        overall_p: bool = False,
    ) -> "Table":
        """Return the ratios as a journal prints them: with reference rows, and the subjects and events at each level.

        Args:
            labels: What to call each column, as in `{"arm": "Treatment"}`, or a level, as in `{("arm", 0): "Control"}`.
                The default is any label that came with a Stata, SAS or SPSS file.
            units: The step that a number's ratio is for, as in `{"age": 10}` or `{"age": (10, "years")}`.
            level: The confidence level of the intervals.
            digits: The decimals of a ratio. It gets more if it would look the same as a limit.
            interval: As in `summary`.
            overall_p: Whether a factor has one `p`, for all its levels together, in place of one for each.
        """
        return reports.columns.side_by_side({"": [self._fitted]}, labels, units, level, digits, interval, overall_p)

    def report(
        self,
        path: str | os.PathLike[str],
        labels: Mapping[Any, str] | None = None,
        *,
        units: Mapping[str, Any] | None = None,
        level: float = 0.95,
        title: str | None = None,
        by: Any = None,
        times: Any = None,
        horizon: Any = None,
    ) -> None:
        """Write one HTML file that needs no network, and holds no subject's row.

        It has the data, the table, curves, checks of the fit, every warning, a methods paragraph and the call.

        Args:
            path: The file.
            labels: As in `table`.
            units: As in `table`.
            level: The confidence level of the intervals.
            title: The heading.
            by: The column whose levels each get a curve. The default is the first that has only a few.
            times: When the table of those groups gives their survival, as in `survival_table`.
            horizon: The end of its restricted means.
        """
        wishes = reports.page.ReportOptions(
            labels=labels, units=units, level=level, title=title, by=by, times=times, horizon=horizon
        )
        reports.page.write_report(self._fitted, path, wishes)

    def compare(
        self,
        column: Any,
        kind: str | None = None,
        at: Any = None,
        scale: str = "difference",
        reference: Any = None,
        within: Any = None,
        pairs: bool = False,
        margin: float | None = None,
        alternative: str = "two-sided",
        *,
        level: float = 0.95,
        population: Any = None,
        weights: str | None = None,
    ) -> pd.DataFrame:
        """Compare the levels of a column. Each row has a `group`, its `reference`, `estimate`, `se`, limits and `p`.

        `jaxmpl.table(result)` gives it as a `Table`.

        Args:
            column: A column that the model uses, or `{column: values}`.
            kind: By default the model's own ratio, such as the hazard ratio. Or a kind of curve, `"quantile"` or
                `"restricted_mean"`, of the whole sample with everyone set to each level in turn.
            at: The times, shares or horizons of a `kind`; or the times of a ratio that changes with time.
            scale: For a `kind`, `"difference"` or `"ratio"`.
            reference: The level that the others are compared with. The default is the formula's, or else the first.
            within: A column, or `{column: values}`, at each of whose levels the comparison is made.
            pairs: Whether to compare all pairs. Their intervals and `p` then allow for their number.
            margin: The value that `p` tests, on the scale of the estimate. The default is no effect.
            alternative: `"two-sided"`; or `"less"` or `"greater"`, for a one-sided `p`. Limits stay two-sided.
            level: The confidence level of the intervals.
            population: Other rows to average over, as in `standardize`.
            weights: Their column of weights.
        """
        request = trials.contrasts.Request(column, kind, at, scale, reference, within, pairs, population, weights)
        return trials.comparisons.compare(self._fitted, request, trials.comparisons.Testing(margin, alternative, level))

    def subgroups(self, term: str, by: Any, level: float = 0.95, *, by_arm: bool = False) -> pd.DataFrame:
        """Return the ratio of `term` at each level of each `by` column, and a test of interaction.

        The ratios are adjusted as the model is. For each column, the model is refitted with that column and its
        interaction with the term. The result has `by`, `level`, `term`, the columns of `summary`, `n`, `events` and
        `p_interaction`.

        Args:
            term: A column in the formula, such as the treatment.
            by: A column of the fit's frame, or a list of them. They need not be in the formula.
            level: The confidence level of the intervals.
            by_arm: For a term of two arms, add `n_group`, `events_group`, `n_reference` and `events_reference`.
        """
        from jaxmpl.models.subgroups import subgroups

        return subgroups(self._fitted, term, by, level, by_arm)

    def term_tests(self) -> pd.DataFrame:
        """Return the `edf`, the `smoothing` and a test of a `hypothesis` for each `tv`, `s` and `ridge` term."""
        return self._fitted.term_table()

    def effect(
        self, name: str | None = None, at: Any = None, reference: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the curve of a `tv`, an `s` or a spline term, as log ratios: `at`, `estimate`, `se`, `lower`, `upper`.

        Args:
            name: The column inside the term. It may be left out if the model has only one such term.
            at: For `tv`, the times at which to give the effect of one unit; a factor of several levels has a curve
                for each, named in a column `term`. For the others, values of the column. The default spans
                the data.
            reference: For all but `tv`, the value that the others are compared with. The default is the median.
        """
        solution = self.solution
        curve = inference.effects.curve_of(self._layout, solution.law.shapes, name, at, reference)
        return curve.estimated(solution.params.beta, solution.covariance, level)

    def baseline(
        self,
        times: Any,
        kind: str = "hazard",
        level: float = 0.95,
        *,
        given: Any = None,
        frailty: Any = None,
        susceptible: bool = False,
    ) -> pd.DataFrame:
        """Return the curve with every covariate at 0: `time`, `estimate`, `se`, `lower`, `upper`.

        `kind` is `"hazard"`, `"cumulative_hazard"`, `"survival"`, `"risk"` (one less survival) or `"density"`. A
        stratified model gives each stratum's curve, and a column `stratum`.
        """
        profiles = self._fitted.narrowed(baseline_profiles(self._layout), Subpopulation(frailty, susceptible))
        times, band = curve_bands(self.solution, profiles, times, kind, level, given)
        self._fitted.warn_of_unseen(times, kind)
        return curve_frame(band._asdict(), times, "stratum", self._layout.strata.labels() or None)

    def predict(
        self,
        newdata: Any,
        times: Any,
        kind: str = "survival",
        level: float = 0.95,
        *,
        given: Any = None,
        history: Any = None,
        frailty: Any = None,
        susceptible: bool = False,
    ) -> pd.DataFrame:
        """Return the curve of each row of `newdata`, in the columns of `baseline`.

        The position of the row is in the column `row`, and its name in `label`.
        """
        rows = self._rows(newdata, history, given, frailty, susceptible)
        times, band = curve_bands(self.solution, rows, times, kind, level, given)
        self._fitted.warn_of_unseen(times, kind)
        table = curve_frame(band._asdict(), times, "row", np.arange(len(band.estimate)))
        return self._labelled(table, newdata)

    def quantile(
        self,
        newdata: Any,
        q: Any = 0.5,
        level: float = 0.95,
        *,
        reference: int | None = None,
        given: Any = None,
        history: Any = None,
        frailty: Any = None,
        susceptible: bool = False,
    ) -> pd.DataFrame:
        """Return the time by which the share `q` of subjects like each row have had the event.

        It is NaN if not reached. In a cure model, a share that the population never reaches has the time `inf`.

        With `reference`, the position of a row, it gives the other rows' differences from that one.
        """
        question = self._question("quantile", q, level, given)
        rows = self._rows(newdata, history, given, frailty, susceptible)
        return self._labelled(question.of_rows(rows, reference), newdata)

    def restricted_mean(
        self,
        newdata: Any,
        horizon: Any,
        level: float = 0.95,
        *,
        reference: int | None = None,
        given: Any = None,
        history: Any = None,
        frailty: Any = None,
        susceptible: bool = False,
    ) -> pd.DataFrame:
        """Return each row's mean event-free time up to `horizon`, counted from time 0, the earliest entry or `given`.

        With `reference`, the position of a row, it gives the other rows' differences from that one.
        """
        question = self._question("restricted_mean", horizon, level, given)
        rows = self._rows(newdata, history, given, frailty, susceptible)
        return self._labelled(question.of_rows(rows, reference), newdata)

    def standardize(
        self,
        at: Any,
        by: Any = None,
        kind: str = "survival",
        level: float = 0.95,
        *,
        reference: Any = None,
        population: Any = None,
        weights: str | None = None,
        given: Any = None,
        history: Any = None,
        frailty: Any = None,
        susceptible: bool = False,
        weight_type: str | None = None,
    ) -> pd.DataFrame:
        """Return survival averaged over a population, whose covariates count as fixed.

        Args:
            at: Times for `"survival"` or `"risk"`, horizons for `"restricted_mean"`, or probabilities for `"quantile"`.
            by: A column to set to each of its levels for everyone, or `{column: values}`. They go in `group`.
            kind: What to report of the averaged curve.
            reference: One of the levels, to get the others' differences from it.
            population: A frame of covariates. The default is the subjects of the fit, with their weights; but a
                model with a `history` needs it given.
            weights: A column of `population`.
            weight_type: As in `fit`. The average is the same for either.
            susceptible: Takes every row of the population to be susceptible.
        """
        question = self._question(kind, at, level, given)
        if population is None:
            self._fitted.refuse_history("Averaging over the fit's own rows", "Give a `population`, and any paths.")
        frame, shares = self._fitted.population(population, weights, weight_type)
        name, groups = set_to_each(self._layout, frame, by, history, checked_given(given))
        among = Subpopulation(frailty, susceptible)
        populations = {label: (self._fitted.narrowed(profiles, among), shares) for label, profiles in groups.items()}
        return question.of_populations(populations, name, reference)

    def wald_test(self, what: Any = None) -> pd.DataFrame:
        """Test jointly that terms, coefficients or contrasts (see `contrast`) are zero. By default, test each term."""
        return inference.hypotheses.wald_tests(self._fitted, what)

    def contrast(self, what: Any, level: float = 0.95) -> pd.DataFrame:
        """Return the columns of `summary` for linear combinations of the coefficients.

        `what` is `{coefficient: weight}`, a list of those, or a matrix with a row for each.
        """
        return inference.hypotheses.contrast_table(self._fitted, what, level)

    def likelihood_ratio_test(self, other: "Model") -> pd.DataFrame:
        """Test against a nested model of the same rows. The smaller is refitted on the larger one's knots and λ."""
        if not isinstance(other, Model):
            raise DataError(f"`other` must be a fitted model, not {type(other).__name__}.")
        first = self._fitted.sound_rows_for("A likelihood ratio test")
        second = other._fitted.sound_rows_for("A likelihood ratio test")
        return inference.comparison.likelihood_ratio_test(first, second)

    def transformation_profile(self, r: Any = (0, 0.25, 0.5, 1, 1.5, 2, 3, 4)) -> pd.DataFrame:
        """Refit the model with `family=Transformation(r)` for each `r`, and return its `loglik`, `edf` and `aic`.

        `r = 0` is proportional hazards and `r = 1` proportional odds. The lowest `aic` marks the best.
        """
        return inference.comparison.transformation_profile(self._fitted.sound_rows_for("A profile over `r`"), r)

    def log_likelihood(self, newdata: Any, *, history: Any = None) -> float:
        """Return the log-likelihood of held-out rows.

        They need the columns that the fit used. Their clusters count as new.
        """
        rows = inference.held_out.held_out_rows(self._fitted, newdata, history)
        return inference.held_out.held_out_log_likelihood(self.solution, rows)

    def linear_predictor(self, newdata: Any = None) -> pd.Series:
        """Return each row's log ratio to the `baseline`, which is `x·β` plus any offset.

        The default is the fit's rows, at entry.
        """
        return inference.concordance.linear_predictor(self._fitted, newdata)

    def concordance(self, newdata: Any = None, *, history: Any = None) -> float:
        """Return the share of pairs of rows, with a known order of events, in which the earlier has the higher risk.

        It is 0.5 by chance. Pairs are formed within strata, among those at risk together. The default is the rows of
        the fit; `newdata` needs the columns that the fit used, its times too.

        It rises as visits grow sparser, since only the easier pairs stay in order. So it cannot be compared between
        studies, as that of `validate` can.
        """
        self._layout.refuse_scheme("The concordance")
        if newdata is not None:
            rows = inference.held_out.held_out_rows(self._fitted, newdata, history)
        elif history is not None:
            raise DataError("`history` has the paths of `newdata`, so give that too.")
        else:
            rows = self._fitted.rows_for("The concordance of the fit's own rows").sample.data
        return inference.concordance.concordance_of(self._fitted, rows)

    def validate(
        self,
        newdata: Any = None,
        times: Any = None,
        bootstrap: int = 0,
        seed: int | None = None,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the table of `score_risks` for this model's risks of an event by some times.

        Args:
            newdata: Rows with the columns that the fit used, its times too. The default is the fit's own rows, which
                flatter it.
            times: The times that the risks are for.
            bootstrap: For the fit's own rows, the number of replicates from which to add a column that is `corrected`
                for optimism. Each repeats the fit, and any selection by the lasso.
            seed: Fixes the replicates. The default is random.
            level: The confidence level of the intervals, which are those of `estimate`.
        """
        return inference.validation.of_models.validate(self._fitted, newdata, times, bootstrap, seed, level)

    def scan(self, markers: Any, *, missing: Any = None, refit_below: float = 1e-4) -> pd.DataFrame:
        """Test each marker as one more term of this model, and return a row of `coef`, `se`, `z` and `p` for each.

        `z` and `p` are from a score test, whose tail allows for a rare marker, and whose variance is robust if the
        model's is. A marker that is constant, or that the terms determine, gives NaN.

        Args:
            markers: A frame, an array, a sparse matrix or a memory map, with a column for each marker and the rows
                given to `fit`.
            missing: The code or codes of a missing value, beside NaN. By default, any negative int8 dosage is one.
                The test gives such a row the marker's mean; a refit leaves it out, as `fit` would.
            refit_below: Below this `p`, `coef` and `se` are those of a full fit. Above it they are approximate.
        """
        return inference.markers.scan.scan(self._fitted, markers, missing, refit_below)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Return the residuals of the rows used, under their own index labels.

        `"martingale"` and `"deviance"` are Series. `"score"` and `"dfbeta"` have a column for each
        coefficient. `"cox_snell"` has the `left` and `right` ends of the residual, and its `expected` value.
        """
        if kind in inference.residuals.OF_EACH_COEFFICIENT:
            self._fitted.refuse_selection(f"The {kind} residual")
        return inference.residuals.residuals(self._fitted.rows_for("A residual"), kind)

    def proportional_hazards_test(self, transform: str = "survival") -> pd.DataFrame:
        """Return score tests that the effect of each term, and then of all, does not change with time.

        The change looked for is linear in the fitted `"survival"` curve, or in `"time"` itself. In another
        family than proportional hazards, it is that family's effect, such as the odds ratio, that is tested.
        An `s` or a `ridge` term is tested as a whole, and a `tv` term is left out. If the test rejects, the table
        prints with the next step under it. A model with a frailty is refused: `tv` gives it a test.
        """
        training = self._fitted.sound_rows_for("The test of proportional hazards")
        return inference.proportionality.proportionality_test(training, self._fitted.covariance == "robust", transform)

    def plot(
        self,
        kind: str = "hazard",
        ax: "Axes | str | None" = None,
        level: float = 0.95,
        *,
        by: Any = None,
        newdata: Any = None,
        against: str | None = None,
        history: Any = None,
        term: str | None = None,
        at: Any = None,
        reference: Any = None,
        frailty: Any = None,
        susceptible: bool = False,
        baseline: bool = False,
        at_risk: Any = None,
        labels: Mapping[Any, str] | None = None,
        units: Mapping[str, Any] | None = None,
        by_arm: bool = False,
        favours: bool | tuple[str, str] = False,
    ) -> "Axes":
        """Draw on `ax`, or on new axes of about a journal's column width. A plot of several panels divides `ax`.

        Args:
            kind: A kind of curve; `"standardized"`, `"turnbull"`, `"effect"`, `"forest"`, `"subgroups"`,
                `"proportional_hazards"`, `"calibration"`, `"frailty"`, `"intervals"` or `"basis"`; or a kind of
                residual.
            ax: Matplotlib's axes. Legends go under them, so their figure should have a constrained layout.
            level: The confidence level of the intervals.
            by: For curves, a column whose levels get one each, or `{column: values}`. With nothing asked for,
                `"survival"` and `"risk"` are the sample's average, and the other curves are the baseline's.
            newdata: For curves, rows that get one each. For `"calibration"`, as in `validate`.
            against: For martingale and deviance residuals, a covariate in place of the linear predictor.
            history: The paths of `newdata`.
            term: For `"effect"` and `"subgroups"`, the term. It may also stand second, as in `plot("effect", "arm")`.
                For a plot with a panel for each coefficient, the one term to show.
            at: For `"effect"`, as in `effect`. For `"calibration"`, the time that the risks are for.
            reference: For `"effect"`, as in `effect`.
            frailty: For curves, as in `predict`.
            susceptible: For curves, as in `predict`.
            baseline: For curves, draw that with every covariate at 0.
            at_risk: Whether to put the numbers at risk under a plot of survival, or the times at which to. By default
                they are there on new axes. A subject counts until the last visit at which it was free of the event.
            labels: As in `table`.
            units: For `"forest"`, as in `table`.
            by_arm: For `"subgroups"` of two arms, show the events and subjects of each.
            favours: For `"subgroups"`, the names of what the left and the right side favour. `True` names the two arms,
                and takes the event to be bad.
        """
        if isinstance(ax, str):
            term = ax
            ax = None
        # An option that was not given is `None` here, even if it is a flag.
        options = {
            "by": by,
            "newdata": newdata,
            "against": against,
            "history": history,
            "term": term,
            "at": at,
            "reference": reference,
            "frailty": frailty,
            "susceptible": susceptible or None,
            "baseline": baseline or None,
            "at_risk": at_risk,
            "units": units,
            "by_arm": by_arm or None,
            "favours": favours or None,
        }
        return plots.plot_fit(self._fitted, kind, ax, level, labels, self.subgroups, **options)

    def bootstrap(self, n: int = 1000, seed: int | None = None, *, smoothing: Any = None, **batch: Any) -> "Bootstrap":
        """Refit on `n` resamples of the rows, or of the clusters of `cluster` or `frailty`, with the same knots.

        Args:
            n: The number of replicates.
            seed: Gives the same replicates whatever the chunk size, devices or workers. The default is random.
            smoothing: By default as in the fit, so a rule chooses λ again in each replicate. `"fixed"` holds
                every λ at the model's value. A number holds the baseline's at that number, and the others as fitted.
            batch: `schedule`, `chunk_size`, `memory`, `devices`, `client` and `progress`, as in `solve_many`.

        Warns:
            ConvergenceWarning: If some replicates fail. They stay in the result, as NaN.
        """
        training = self._fitted.sound_rows_for("The bootstrap")
        return inference.bootstrap.run_bootstrap(training, n, seed, smoothing, batch)

    def simulate(
        self,
        newdata: Any,
        visits: Any,
        seed: Any = None,
        *,
        jitter: float = 0.0,
        dropout: float = 0.0,
        exact: float = 0.0,
        history: Any = None,
    ) -> pd.DataFrame:
        """Return a copy of `newdata` with a synthetic outcome for each row, in the fit's columns `left` and `right`.

        The estimates count as the truth. A row with no event is censored at its last visit. If `newdata` has the
        fit's column of entries, each event comes after its entry; and if it has that of a frailty, rows share one.

        Args:
            newdata: A row for each subject.
            visits: The times at which everyone is seen; or a matrix with a row for each subject, padded with NaN.
                Those up to a row's entry are skipped.
            seed: A whole number, or NumPy's `Generator`. The default is random.
            jitter: Each visit is early or late by up to this time, uniformly.
            dropout: The share who would be lost by their last visit, at a steady rate.
            exact: The share of the subjects whose event is seen at its exact time, up to that loss or last visit.
            history: The paths of `newdata`, as in `predict`.
        """
        frame = as_frame(newdata)
        schedule = inference.arrays.visits.checked_schedule(visits, jitter, dropout, exact, len(frame))
        rng = inference.arrays.visits.generator_of(seed)
        return inference.arrays.simulation.simulated_frame(self._fitted, frame, schedule, rng, history)

    def check_fit(
        self,
        visits: Any,
        by: Any = None,
        *,
        jitter: float = 0.0,
        dropout: float = 0.0,
        exact: float | None = None,
        times: Any = None,
        n: int = 200,
        seed: Any = None,
        level: float = 0.95,
    ) -> FitCheck:
        """Compare Turnbull's curve of the data with those of `n` copies that are simulated from the model.

        Args:
            visits, jitter, dropout, exact, seed: How the study saw its subjects, as in `simulate`. A matrix of visits
                has the rows given to `fit`. By default, events are exact as often as in the data.
            by: A column of the fit's frame, which need not be in the formula. Each of its levels is compared apart,
                or each third of a number that has many.
            times: When to compare the curves. The default is the visits, or else quantiles of the events' times.
            n: The number of copies.
            level: The share of the copies that lie between `lower` and `upper`.
        """
        observing = inference.arrays.fit_check.Observing(visits=visits, jitter=jitter, dropout=dropout, exact=exact)
        rng = inference.arrays.visits.generator_of(seed)
        table, p = inference.arrays.fit_check.compare_with_copies(self._fitted, observing, by, times, n, level, rng)
        return FitCheck(table, p, by, n, level, self._layout.time_unit)

    @property
    def observations(self) -> Observations:
        """The rows that were fitted, as arrays. `x` has a column for each of `coef`, and any `cure_x` is centred."""
        return inference.arrays.rows.own_observations(self._fitted.rows_for("`observations`").sample)

    def observations_for(self, newdata: Any, *, history: Any = None) -> Observations:
        """Return new rows as arrays, with the fit's columns and centre. With no outcome, their times are NaN."""
        return inference.arrays.rows.new_observations(self._fitted, as_frame(newdata), history)

    def solve(self, observations: Observations) -> Solution:
        """Fit the same model to other arrays. This is a pure function, for `jit`, `vmap` and `grad`.

        The terms keep their columns and shapes in time. The baseline's knots are placed again, and each λ is chosen
        again, unless the fit was given them. As in `jaxmpl.solve`, a failure is only a `status`: check `converged`.
        """
        return inference.arrays.solving.solve_again(self._fitted, observations)

    def with_solution(self, solution: Solution) -> "Model":
        """Return the model with the estimates that `solve` gave, to print, predict, simulate and save.

        Unless they are the model's own, the result has no rows, as a loaded model has none, and counts no subjects.
        """
        return Model(inference.arrays.adopting.adopted(self._fitted, solution))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, with no subject's row. If this is interrupted, an old file stays whole."""
        document.write(self._fitted, path)

    def _question(self, kind: str, points: object, level: float, given: object) -> "Question":
        """Return the request for a `kind` of summary of survival, which can then be put to rows or populations."""
        is_identified = self._fitted.is_identified
        return predictions.functional_intervals.Question(self.solution, kind, points, level, given, is_identified)

    def _labelled(self, table: pd.DataFrame, newdata: object) -> pd.DataFrame:
        """Return a table of predictions with the label of each new row beside its position."""
        return with_labels(table, row_labels(self._layout, newdata))

    def _rows(self, newdata: object, history: object, given: object, frailty: object, susceptible: bool) -> Profiles:
        """Return the profiles of new rows, narrowed to the subpopulation that the keywords ask for."""
        rows = new_profiles(self._layout, newdata, history, checked_given(given))
        return self._fitted.narrowed(rows, Subpopulation(frailty, susceptible))

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        return printing.as_html(self._fitted)
