"""The commands and their options. Nothing heavy is imported until a command runs.

A command's docstring is its help text.
"""

import inspect
import sys
from pathlib import Path
from typing import Annotated

import typer

import jaxmpl
from jaxmpl.cli import options as shared
from jaxmpl.cli.messages import without_traceback

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

_dates = shared.in_panel(shared.DATES)
_visits = shared.in_panel(shared.VISITS)
_death = shared.in_panel("Death and competing risks")
_model = shared.in_panel("The model")
_output = shared.in_panel("Output")
_paper = shared.in_panel("For a paper")


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxmpl {jaxmpl.__version__}")
        raise typer.Exit


@app.callback(epilog='Example: jaxmpl fit trial.csv --formula "treatment + age"')
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Cox regression for partly interval-censored data."""
    # A name that the terminal's code page lacks must not stop the table.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")


@app.command()
def demo(
    plot: Annotated[Path, typer.Option(help="Where to write the plot: PNG, PDF or SVG.")] = Path("baseline_hazard.png"),
    report: Annotated[Path | None, typer.Option(help="Also write a report here, as one HTML file.")] = None,
) -> None:
    """Fit the breast cosmesis trial, print its hazard ratio and plot its baseline hazard."""
    with without_traceback():
        from jaxmpl.cli.demo import run_demo

        status = run_demo(plot, report)
    raise typer.Exit(status)


@app.command()
def doctor() -> None:
    """Check every kind of model on the default device, and time a batch. The status is 1 if a check fails."""
    with without_traceback():
        from jaxmpl.cli.doctor import run_doctor

        status = run_doctor()
    raise typer.Exit(status)


@app.command(
    epilog='Example: jaxmpl fit trial.xlsx --formula "treatment + age" --report report.html --table table.docx'
)
def fit(
    file: shared.File,
    formula: Annotated[str, typer.Option(help="The covariates, such as 'treatment + age'. 1 fits the baseline alone.")],
    left: shared.Left = None,
    right: shared.Right = None,
    no_event_code: shared.NoEventCode = None,
    time: shared.Time = None,
    event: shared.Event = None,
    event_value: shared.EventValue = None,
    entry: shared.Entry = None,
    origin: shared.Origin = None,
    last_negative: shared.LastNegative = None,
    first_positive: shared.FirstPositive = None,
    last_follow_up: shared.LastFollowUp = None,
    status: shared.Status = None,
    status_values: shared.StatusValues = None,
    unit: Annotated[str, _dates("days, weeks, months or years.")] = "years",
    strata: Annotated[list[str] | None, _model("A column whose levels each get a baseline. May be repeated.")] = None,
    cluster: Annotated[str | None, _model("A column of correlated groups, for robust errors.")] = None,
    weights: Annotated[str | None, _model("A column of counts, or of sampling weights.")] = None,
    offset: Annotated[str | None, _model("A column added to the linear predictor.")] = None,
    covariance: Annotated[str | None, _model("bayesian, sandwich or robust.")] = None,
    basis: Annotated[str, _model("mspline, gaussian, piecewise or epanechnikov.")] = "mspline",
    knots: Annotated[str | None, _model("The number of interior knots, or all knots: 0,6,12,60.")] = None,
    order: Annotated[int, _model("Of the splines.")] = 3,
    smoothing: Annotated[str, _model("auto, reml, adaptive, marginal, or a number.")] = "auto",
    solver: Annotated[str, _model("newton, newton-mi or lbfgs.")] = "newton",
    tolerance: Annotated[float | None, _model("Of the solver.")] = None,
    max_iterations: Annotated[int | None, _model("Of the solver.")] = None,
    bootstrap: Annotated[int | None, _output("Also resample this many times.", min=2)] = None,
    seed: Annotated[int | None, _output("Of the bootstrap.", min=0)] = None,
    level: Annotated[float, _output("Of the intervals.")] = 0.95,
    json: Annotated[bool, _output("Print one JSON object.", "--json")] = False,
    csv: Annotated[Path | None, _output("Write the table here.")] = None,
    save: Annotated[Path | None, _output("Write the model here, for predict.")] = None,
    plot: Annotated[Path | None, _output("Write a plot here: PNG, PDF or SVG.")] = None,
    plot_kind: Annotated[str, _output("hazard, survival, risk, forest, effect, states and others.")] = "hazard",
    plot_by: Annotated[str | None, _output("A column whose levels each get a curve; or the term of an effect.")] = None,
    sheet: shared.Sheet = None,
    encoding: shared.Encoding = None,
    separator: shared.Separator = None,
    decimal: shared.Decimal = None,
    header_row: shared.HeaderRow = None,
    missing: shared.Missing = None,
    text: shared.Text = None,
    day_first: shared.DayFirst = None,
    family: Annotated[str, _model("hazards, odds, probit, or the r of a transformation, such as 0.5.")] = "hazards",
    id: shared.Id = None,
    visit: shared.Visit = None,
    first_visit: shared.FirstVisit = "flag",
    history: Annotated[str | None, _visits("A file with a row for each measurement of the covariates.")] = None,
    history_time: Annotated[str | None, _visits("Its column of times or dates.")] = None,
    frailty: Annotated[str | None, _model("A column of groups whose rows share a frailty.")] = None,
    frailty_distribution: Annotated[str, _model("gamma or lognormal.")] = "gamma",
    frailty_entry: Annotated[
        str, _model("conditional, if a group is seen only when all its rows reach entry.")
    ] = "unconditional",
    frailty_nodes: Annotated[int | None, _model("The points of its quadrature.", show_default="24")] = None,
    cure: Annotated[str | None, _model("A formula for being susceptible, such as 'treatment'; or 1.")] = None,
    by: Annotated[list[str] | None, _model("A column whose groups each get a model. May be repeated.")] = None,
    report: Annotated[Path | None, _paper("Write a report here, as one HTML file.")] = None,
    table: Annotated[Path | None, _paper("Write a journal's table here: .docx, .tex, .md, .xlsx or .html.")] = None,
    label: Annotated[list[str] | None, _paper("COLUMN=TEXT, or COLUMN:LEVEL=TEXT. May be repeated.")] = None,
    per: Annotated[list[str] | None, _paper("The step of a ratio, such as 'age=10 years'. May be repeated.")] = None,
    weight_type: Annotated[str | None, _model("counts or sampling. By default, whole weights are counts.")] = None,
    details: Annotated[bool, _output("Also print the knots, the smoothing and the AIC.", "--details")] = False,
    cause: Annotated[str | None, _death("The column that says which of the competing events happened.")] = None,
    censored: Annotated[str | None, _death("With --time and no --event: the value of --cause for no event.")] = None,
    effects_on: Annotated[
        str | None, _death("hazard; or incidence, for Fine and Gray's model.", show_default="hazard")
    ] = None,
    end: Annotated[str | None, _death("The time of death, or else of last contact.")] = None,
    died: Annotated[str | None, _death("Whether --end is a death: 0/1, true/false or yes/no.")] = None,
    death: Annotated[str | None, _death("Instead, in a file of visits or dates: the time or date of death.")] = None,
    last_contact: Annotated[str | None, _death("With --death: when the subject was last known to be alive.")] = None,
    competing: Annotated[
        bool, _death("Fit illness and death as competing risks, and not the illness-death model.", "--competing")
    ] = False,
    clock: Annotated[
        str | None, _death("forward; or reset, to time a death from the illness.", show_default="forward")
    ] = None,
    transition_formula: Annotated[
        list[str] | None, _death("NAME=FORMULA, for one cause or transition. May be repeated.")
    ] = None,
    nodes: Annotated[int | None, _death("The points of the quadrature over each interval.")] = None,
    firth: Annotated[bool, _model("Use Firth's penalty, for few events or a level with none.", "--firth")] = False,
    overall_p: Annotated[bool, _paper("Give a factor one p in --table.", "--overall-p")] = False,
    survival_table: Annotated[
        Path | None, _paper("Write a table of the survival of each --plot-by group here.")
    ] = None,
    times: Annotated[str | None, _paper("When that table and the report give the survival: 12,24.")] = None,
    horizon: Annotated[str | None, _paper("The ends of their restricted means: 24,36.")] = None,
    time_unit: Annotated[str | None, _paper("What the times are in. Dates are in --unit.")] = None,
    distribution: Annotated[
        str | None, _model("exponential, weibull, gompertz, loglogistic or lognormal, for a parametric model.")
    ] = None,
) -> None:
    """Fit a file and print its ratios. The status is 2 for bad input, and 3 if the fit did not converge."""
    arguments = dict(locals())
    command = shared.command_line(fit, arguments)
    with without_traceback():
        from jaxmpl.cli.fit import run_fit
        from jaxmpl.cli.groups import run_groups
        from jaxmpl.cli.states import run_states, wants_states

        if wants_states(arguments):
            exit_status = run_states(arguments, command)
        elif by:
            exit_status = run_groups(arguments)
        else:
            exit_status = run_fit(arguments, command)
    raise typer.Exit(exit_status)


@app.command(epilog="Example: jaxmpl predict model.json patients.csv --times 12,24,36 --keep id")
def predict(
    model: Annotated[Path, typer.Argument(help="From fit --save.")],
    file: shared.File,
    times: Annotated[str, typer.Option(help="In the unit of the fit, with commas between.")],
    kind: Annotated[
        str | None,
        typer.Option(
            help="survival, risk, hazard, cumulative_hazard or density. With causes or deaths: states or incidence.",
            show_default="survival, or states",
        ),
    ] = None,
    given: Annotated[float | None, typer.Option(help="Condition on survival to this time.")] = None,
    level: Annotated[float, _output("Of the intervals.")] = 0.95,
    keep: Annotated[list[str] | None, _output("A column to copy into the output. May be repeated.")] = None,
    json: Annotated[bool, _output("Print one JSON object.", "--json")] = False,
    csv: Annotated[Path | None, _output("Write the table here, and do not print it.")] = None,
    sheet: shared.Sheet = None,
    encoding: shared.Encoding = None,
    separator: shared.Separator = None,
    decimal: shared.Decimal = None,
    header_row: shared.HeaderRow = None,
    missing: shared.Missing = None,
    text: shared.Text = None,
    day_first: shared.DayFirst = None,
    history: Annotated[
        str | None, typer.Option(help="A file of the rows' paths, with the columns of the fit's.")
    ] = None,
    frailty: Annotated[float | None, typer.Option(help="Predict at this frailty, and not over them all.")] = None,
    susceptible: Annotated[bool, typer.Option("--susceptible", help="Predict for those who are not cured.")] = False,
    start: Annotated[
        str | None, typer.Option(help="With causes or deaths: the state at --given.", show_default="the first")
    ] = None,
) -> None:
    """Print each row's curve, with its intervals, as CSV."""
    arguments = dict(locals())
    with without_traceback():
        from jaxmpl.cli.predict import run_predict

        status = run_predict(arguments)
    raise typer.Exit(status)


@app.command(epilog="Example: jaxmpl validate model.json second_cohort.csv --times 12,24 --plot calibration.png")
def validate(
    model: Annotated[Path, typer.Argument(help="From fit --save, or from a model's `save`.")],
    file: shared.File,
    times: Annotated[str, typer.Option(help="When to score the risks, in the unit of the fit, with commas between.")],
    level: Annotated[float, _output("Of the intervals.")] = 0.95,
    json: Annotated[bool, _output("Print one JSON object.", "--json")] = False,
    csv: Annotated[Path | None, _output("Write the table here.")] = None,
    plot: Annotated[Path | None, _output("Write the calibration at the last time here: PNG, PDF or SVG.")] = None,
    left: shared.Left = None,
    right: shared.Right = None,
    no_event_code: shared.NoEventCode = None,
    time: shared.Time = None,
    event: shared.Event = None,
    event_value: shared.EventValue = None,
    entry: shared.Entry = None,
    origin: shared.Origin = None,
    last_negative: shared.LastNegative = None,
    first_positive: shared.FirstPositive = None,
    last_follow_up: shared.LastFollowUp = None,
    status: shared.Status = None,
    status_values: shared.StatusValues = None,
    id: shared.Id = None,
    visit: shared.Visit = None,
    first_visit: shared.FirstVisit = "flag",
    unit: Annotated[str | None, _dates("days, weeks, months or years.", show_default="the model's")] = None,
    sheet: shared.Sheet = None,
    encoding: shared.Encoding = None,
    separator: shared.Separator = None,
    decimal: shared.Decimal = None,
    header_row: shared.HeaderRow = None,
    missing: shared.Missing = None,
    text: shared.Text = None,
    day_first: shared.DayFirst = None,
) -> None:
    """Score a saved model's risks on other subjects. Their times are in the fit's columns, unless others are named."""
    arguments = dict(locals())
    defaults_of_fit = {name: parameter.default for name, parameter in inspect.signature(fit).parameters.items()}
    with without_traceback():
        from jaxmpl.cli.validate import run_validate

        exit_status = run_validate(arguments, defaults_of_fit)
    raise typer.Exit(exit_status)


@app.command(epilog="Example: jaxmpl study --designs sim2 --n 500 --methods PL,MPL-M --replicates 200 --out trial")
def study(
    replicates: Annotated[int, typer.Option(help="Data sets in each scenario.")] = 1000,
    out: Annotated[Path, typer.Option(help="The folder for results. A stopped run resumes from it.")] = Path("study"),
    designs: Annotated[str, typer.Option(help="Any of sim1, sim2, sim3, falling, bathtub.")] = "sim1,sim2,sim3",
    n: Annotated[str | None, typer.Option(help="Sample sizes.", show_default="each design's own")] = None,
    exact: Annotated[str | None, typer.Option(help="Shares of exact times.", show_default="each design's own")] = None,
    methods: Annotated[
        str, typer.Option(help="Any of the default ones, MPL-auto, MPL-M-adaptive and MPL-G-adaptive.")
    ] = "PL, CM, EM-I, LPS, MPL-M, MPL-G, MPL-M-paper, MPL-G-paper",
    seed: Annotated[int, typer.Option(help="Fixes the data.")] = 0,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler to run on.")] = None,
) -> None:
    """Run the paper's simulation study, or part of it. Separate the items of a list with commas."""
    with without_traceback():
        from jaxmpl.cli.study import run_study_command

        run_study_command(
            designs=designs,
            n=n,
            exact=exact,
            methods=methods,
            replicates=replicates,
            seed=seed,
            out=out,
            scheduler=scheduler,
        )
