"""The main commands, and the program's entry point.

Each command imports what it needs when it is called, to keep --help quick.
"""

import atexit
import gc
import io
import signal
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import popproj
from popproj.cli import flow_commands, forecast_command, result_commands
from popproj.cli.options import (
    BaseYear,
    ConfigFile,
    EndYear,
    Out,
    Overwrite,
    Resume,
    Seed,
    Settings,
    Trajectories,
    parse_overrides,
)
from popproj.errors import InputError, refuse
from popproj.execution.memory import collect_garbage_seldom

app = typer.Typer(
    help="Probabilistic multiregional population projection.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

app.add_typer(forecast_command.app)
app.add_typer(result_commands.app)
app.add_typer(flow_commands.app, name="flows")


def _show_version(is_requested: bool) -> None:
    if is_requested:
        from importlib.metadata import version

        typer.echo(f"popproj {version('popproj')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Options that come before a command."""


@app.command(epilog="Example: popproj demo --out popproj-demo")
def demo(
    out: Out = Path("popproj-demo"),
    trajectories: Trajectories = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Project a synthetic country, and write its inputs out as a template."""
    from popproj.cli import display

    display.note("The demo country is synthetic: its data are drawn from known rates.")
    overrides = parse_overrides(settings, trajectories=trajectories)
    results = popproj.demo(
        out, overrides=overrides, overwrite=overwrite, progress=True, resume=resume
    )
    display.show_results(results, "Synthetic country")
    display.note(f"To use your own data, copy {out / 'projection.toml'} and the tables beside it.")


@app.command(epilog="Example: popproj check projection.toml")
def check(config: ConfigFile, settings: Settings = None) -> None:
    """Validate a configuration and its tables, and show how well the history balances."""
    from popproj.cli import display

    display.show_check_report(popproj.check(config, overrides=parse_overrides(settings)))


@app.command(epilog="Example: popproj run projection.toml --out results --trajectories 100")
def run(
    config: ConfigFile,
    out: Out,
    base_year: BaseYear = None,
    end_year: EndYear = None,
    trajectories: Trajectories = None,
    seed: Seed = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to do the work.")
    ] = None,
) -> None:
    """Fit every component, project the population and store the trajectories."""
    from popproj.cli import display

    overrides = parse_overrides(
        settings, base_year=base_year, end_year=end_year, trajectories=trajectories, seed=seed
    )
    results = popproj.run(
        config,
        out,
        overrides=overrides,
        overwrite=overwrite,
        progress=True,
        resume=resume,
        scheduler=scheduler,
    )
    display.show_results(results)


@app.command(epilog="Example: popproj fit projection.toml mortality --out mortality")
def fit(
    config: ConfigFile,
    component: Annotated[
        str,
        typer.Argument(help="fertility, mortality, internal_migration, immigration or emigration."),
    ],
    out: Out,
    base_year: BaseYear = None,
    end_year: EndYear = None,
    trajectories: Trajectories = None,
    seed: Seed = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Fit and forecast one component alone."""
    from popproj.cli import display

    overrides = parse_overrides(
        settings, base_year=base_year, end_year=end_year, trajectories=trajectories, seed=seed
    )
    results = popproj.fit(
        config,
        component,
        out,
        overrides=overrides,
        overwrite=overwrite,
        progress=True,
        resume=resume,
    )
    display.show_results(results)


@app.command(
    context_settings={"allow_extra_args": True},
    epilog="Example: popproj backtest projection.toml --origin 2012 2016 --out scores",
)
def backtest(
    context: typer.Context,
    config: ConfigFile,
    origin: Annotated[list[int], typer.Option(help="A base year to forecast from, or several.")],
    out: Out,
    component: Annotated[str | None, typer.Option(help="Score this one alone.")] = None,
    horizon: Annotated[int | None, typer.Option(help="The most years to score.")] = None,
    model: Annotated[
        list[str] | None,
        typer.Option(metavar="[COMPONENT=]NAME", help="Another model to compare."),
    ] = None,
    rival: Annotated[
        list[str] | None,
        typer.Option(metavar="[LABEL[:ORIGIN]=]FILE", help="A projected population to compare."),
    ] = None,
    trajectories: Trajectories = None,
    seed: Seed = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Forecast from earlier base years, and score the years that were held out."""
    from popproj.cli import display
    from popproj.evaluation.rivals import parse_rival_options

    if non_years := [word for word in context.args if not word.isdecimal()]:
        raise refuse("the command", f"{non_years[0]!r} is not a year", "Write --origin 2006 2011")
    results = popproj.backtest(
        config,
        [*origin, *map(int, context.args)],
        out,
        component=component,
        horizon=horizon,
        models=model or (),
        rivals=parse_rival_options(rival or ()),
        overrides=parse_overrides(settings, trajectories=trajectories, seed=seed),
        overwrite=overwrite,
        progress=True,
        resume=resume,
    )
    display.show_results(results)


@app.command(epilog="Example: popproj nowcast moves.csv --out nowcast --months 18")
def nowcast(
    file: Annotated[Path, typer.Argument(help="A table of year, month or quarter, and count.")],
    out: Out,
    model: Annotated[str, typer.Option(help="dlm1 or dlm2.")] = "dlm2",
    until: Annotated[str | None, typer.Option(help="The last period to use: 2017-03.")] = None,
    months: Annotated[int, typer.Option(help="How far to forecast.")] = 18,
    method: Annotated[Literal["ml", "bayes"], typer.Option(help="How to fit.")] = "ml",
    evaluate: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="FIRST LAST", help="Score the forecasts from these origins."),
    ] = None,
    trajectories: Annotated[int, typer.Option(help="How many paths to draw.")] = 1000,
    seed: Annotated[int, typer.Option(help="The seed of all random numbers.")] = 1,
    overwrite: Overwrite = False,
) -> None:
    """Forecast a monthly or quarterly series, and its annual totals."""
    from popproj.cli import display

    results = popproj.nowcast(
        file,
        out,
        model=model,
        until=until,
        months=months,
        method=method,
        evaluate=evaluate,
        trajectories=trajectories,
        seed=seed,
        overwrite=overwrite,
    )
    display.show_results(results)


@app.command("import", epilog="Example: popproj import export.xlsx --out tidy.csv")
def import_table(
    file: Annotated[Path, typer.Argument(help="A table as an office exports it.")],
    out: Annotated[Path | None, typer.Option(help="The tidy table, as CSV or Parquet.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as cp1250.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark: . or ,")] = None,
    sheet: Annotated[str | None, typer.Option(help="A workbook's sheet.")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Any setting, such as filter.unit=Number."),
    ] = None,
    keep_totals: Annotated[bool, typer.Option("--keep-totals", help="Keep the totals.")] = False,
    hierarchy: Annotated[
        Path | None, typer.Option(help="Save the areas that were found, for [results].")
    ] = None,
) -> None:
    """Turn an office's export into a long table with our column names."""
    from popproj.cli import answers, display
    from popproj.reading.name_patterns import match_files
    from popproj.reading.options import replace_nested_value
    from popproj.reading.recipes import split_key

    targets = [path.resolve() for path in (out, hierarchy) if path]
    if len({*targets}) < len(targets):
        raise refuse(str(out), "the hierarchy would replace the tidy table", "Choose another file")
    for target in {*targets} & {path.resolve() for path in match_files(file) or [file]}:
        raise refuse(str(target), "the tidy table would replace the export", "Choose another file")
    options: dict[str, Any] = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    for key, value in parse_overrides(settings).items():
        options = replace_nested_value(options, split_key(key), value)
    result = popproj.import_table(file, keep_totals=keep_totals, **options)
    display.show_import(result)
    if hierarchy:
        if result.hierarchy.is_empty():
            fault = "no region is the sum of others, so there is no hierarchy to save"
            raise refuse(str(file), fault, "Name the totals by totals.region, or omit --hierarchy")
        answers.write(result.hierarchy, hierarchy)
    if out:
        answers.write(result.table, out)
    else:
        answers.write_csv(result.table, None)


@app.command(epilog="Example: popproj new-plugin cycles --component emigration")
def new_plugin(
    name: Annotated[str, typer.Argument(help="The model's name in configurations.")],
    component: Annotated[str, typer.Option(help="The component that it forecasts.")],
    out: Annotated[Path | None, typer.Option(help="The package's folder; by default NAME.")] = None,
) -> None:
    """Start a package that holds a working model and its tests."""
    from popproj import scaffold
    from popproj.cli import display

    for path in scaffold.new_plugin(name, component, out or Path(name)):
        display.note(f"Wrote {path}")
    display.note(f"Install it with: pip install -e {(out or Path(name)).resolve()}")


@app.command(epilog="Example: popproj plugins")
def plugins() -> None:
    """List the installed models and their options."""
    from popproj.cli import display

    display.show_models(popproj.installed_models())


def main() -> None:
    """Run the command line. Invalid input is reported without a traceback, with exit code 2."""
    # SIGTERM becomes an exception, which stops the workers and removes unfinished files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Python would otherwise search all the libraries' objects for garbage as it ends.
    atexit.register(gc.freeze)
    collect_garbage_seldom()
    # A name that the console's encoding lacks is shown with escapes. Files are always in UTF-8.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="popproj")
    except InputError as error:
        from popproj.cli import display

        display.show_problems(error)
        sys.exit(2)
