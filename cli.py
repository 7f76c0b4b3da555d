"""The `svybayes` command: arguments in, exit code out. Each command imports what it needs, so --help is instant."""

import atexit
import gc
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, NoReturn

import typer
from typer import Argument, Option

from . import __version__
from .errors import FitError, InputError, SurveyWarning

if TYPE_CHECKING:
    from .data.sources.access import Access
    from .study.parameters import Period
    from .tasks.pipeline.operations import Operations
    from .tasks.pipeline.outcome import Outcome
    from .tasks.pipeline.settings import Choices, Settings

app = typer.Typer(
    help="Design-correct Bayesian analysis of complex surveys. Start with `svybayes demo`.",
    epilog="Exit codes: 0 done, 2 bad input, 1 anything else, a fit that fails its diagnostics included.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="The study file.")]
DataDir = Annotated[
    Path | None,
    Option(envvar="SVYBAYES_DATA_DIR", metavar="DIR", help="Where the data files are; else beside the study file."),
]
Out = Annotated[Path, Option(envvar="SVYBAYES_OUT", metavar="DIR", help="The output folder.")]
NoPrefect = Annotated[bool, Option("--no-prefect", help="Run without Prefect: the same results, sooner.")]
Modules = Annotated[
    list[str] | None,
    Option(
        "--allow-module",
        metavar="MODULE",
        help="A Python module from which a study may name its own model. Repeatable; also SVYBAYES_ALLOW_MODULES.",
    ),
]
Sources = Annotated[
    list[str] | None,
    Option(
        "--allow-source",
        metavar="SOURCE",
        help="A connection, or the start of an object store's addresses, that served studies may read. "
        "Repeatable; also SVYBAYES_ALLOW_SOURCES.",
    ),
]
Values = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUES",
        help="A value for one of the study's parameters. With a list or a range, as in year=2019,2021..2024, each "
        "value is taken in turn. Repeatable.",
    ),
]
RunnerName = Annotated[
    Literal["auto", "serial", "process", "dask"],
    Option(envvar="SVYBAYES_RUNNER", help="Where fits run. auto starts processes when there are cores to spare."),
]
WorkerCount = Annotated[int | None, Option(envvar="SVYBAYES_WORKERS", min=1, metavar="N", help="Local processes.")]
Address = Annotated[
    str | None,
    Option("--address", "--dask-address", envvar="SVYBAYES_DASK_ADDRESS", metavar="URL", help="The Dask scheduler."),
]
IfChanged = Annotated[
    bool, Option("--if-changed", envvar="SVYBAYES_IF_CHANGED", help="Publish only if something has changed.")
]
KeepRuns = Annotated[
    int | None, Option(envvar="SVYBAYES_KEEP_RUNS", metavar="N", help="Remove all but the newest N runs, and latest.")
]
KeepDays = Annotated[
    float | None, Option(envvar="SVYBAYES_KEEP_DAYS", metavar="N", help="Remove runs over N days old, but not latest.")
]
CacheGb = Annotated[
    float | None,
    Option(envvar="SVYBAYES_CACHE_GB", metavar="N", help="The most to keep of downloads and compiled code."),
]
TimeLimit = Annotated[
    str | None,
    Option(envvar="SVYBAYES_TIME_LIMIT", metavar="TIME", help="Stop a run after this long, as in 45m or 2h."),
]
CopyTo = Annotated[
    str | None,
    Option(envvar="SVYBAYES_COPY_TO", metavar="URL", help="Copy each published run there, as in s3://bucket/runs."),
]
Notify = Annotated[
    list[str] | None,
    Option(
        envvar="SVYBAYES_NOTIFY",
        metavar="BLOCK",
        help="A Prefect block, as in slack-webhook/team, to tell of failed, held and changed runs. Repeatable.",
    ),
]
ReportUrl = Annotated[
    str | None,
    Option(envvar="SVYBAYES_REPORT_URL", metavar="URL", help="Where a browser finds the output folder, for links."),
]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"svybayes {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Declares the options that come before a command."""


@app.command()
def demo(out: Out = Path("out"), no_prefect: NoPrefect = False) -> None:
    """Analyse a simulated survey, offline, and compare with the truth."""
    from concurrent.futures import ThreadPoolExecutor

    from .data.simulated.demo import NOTICE, write_demo
    from .reports.terminal.printing import say, show_against_truth
    from .tasks.pipeline.settings import Choices, Settings

    say(NOTICE, "bold")
    with ThreadPoolExecutor(1) as thread:
        simulating = thread.submit(write_demo, _writable(out) / "simulated-data")
        import_module(".tasks.pipeline.run" if no_prefect else ".flows.analysis", __package__)  # loads meanwhile
    simulated = simulating.result()
    say(f"Wrote the simulated survey and its study, {simulated.study_file}")
    with _executor(no_prefect) as execute:
        outcome = execute(simulated.study_file, Settings(out, notice=NOTICE), Choices())
    outcome.raise_for_failures()
    show_against_truth(outcome.estimates, simulated.truth)
    say("Population: the value in the whole simulated population. About one weighted")
    say("interval in twenty misses it. The last analysis ignores the weights, for contrast.")
    _finish(outcome)


@app.command()
def init(
    source: Annotated[str, Argument(help="A data file or folder, or a survey preset such as nhanes.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write; - prints.")] = Path(
        "study.yaml"
    ),
    name: Annotated[str | None, Option(help="The study's name.")] = None,
    table: Annotated[str | None, Option(help="Which table of a DuckDB or SQLite file.")] = None,
) -> None:
    """Write a commented study file to start from."""
    from .reports.terminal.printing import say
    from .tasks.scaffold import scaffold

    text = scaffold(source, name=name, table=table)
    if str(output) == "-":
        print(text, end="")
        return
    try:
        with output.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error.strerror}. Choose another file with --output.") from None
    say(f"Wrote {output}. Edit it, then try: svybayes check {output}")


@app.command()
def check(study: StudyFile, data_dir: DataDir = None, allow_module: Modules = None, values: Values = None) -> None:
    """Validate a study, its files, its design and its expectations, without sampling. Lists every mistake."""
    from tempfile import TemporaryDirectory

    from .reports.terminal.printing import say
    from .tasks.pipeline.backfill import for_each
    from .tasks.pipeline.settings import Settings

    with TemporaryDirectory(prefix="svybayes-check-") as scratch:
        settings = Settings(Path(scratch), _data_dir(data_dir), _modules(allow_module), access=_access())
        for_each(_periods(study, values), lambda period: _check(study, period, settings), say)


def _check(study: Path, period: "Period", settings: "Settings") -> None:
    from .reports.terminal.printing import say, show_rows, show_warnings
    from .reports.words import findings
    from .reports.words.phrases import counted, grouped
    from .tasks.check import check_study

    data, plan, broken = check_study(study, period, settings, say)
    fits = [
        {
            "analysis": job.analysis,
            "subgroup": job.subgroup,
            "rows": job.rows,
            "warnings": map(findings.say, job.warnings),
        }
        for job in plan.jobs
    ]
    for note in data.notes:
        say(note)
    show_rows(list({(fit["analysis"], fit["subgroup"]): fit for fit in fits}.values()))  # imputations share a line
    show_warnings([*data.warnings, *map(findings.say, plan.design.warnings), *grouped(fits, "warnings")])
    if broken:
        opening = f"The data break {counted(len(broken), 'expectation')} of {study}, so a run would be held back."
        raise FitError("\n  ".join([opening, *map(findings.say, broken)]))
    say(f"{study} is valid: {counted(len(fits), 'fit')} ready to run.", "green")


@app.command()
def run(
    study: StudyFile,
    data_dir: DataDir = None,
    out: Out = Path("out"),
    no_prefect: NoPrefect = False,
    values: Values = None,
    analysis: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Run only this analysis. Repeatable. A partial run does not become latest."),
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="The seed, in place of the study's.")] = None,
    draws: Annotated[int | None, Option(metavar="N", help="Draws in each chain, in place of the study's.")] = None,
    force: Annotated[bool, Option("--force", help="Read and fit again even where nothing has changed.")] = False,
    trial: Annotated[bool, Option("--trial", help="Run everything, and leave latest alone.")] = False,
    runner: RunnerName = "auto",
    workers: WorkerCount = None,
    address: Address = None,
    allow_module: Modules = None,
    if_changed: IfChanged = False,
    keep_runs: KeepRuns = None,
    keep_days: KeepDays = None,
    cache_gb: CacheGb = None,
    time_limit: TimeLimit = None,
    copy_to: CopyTo = None,
    notify: Notify = None,
    report_url: ReportUrl = None,
) -> None:
    """Fit a study's analyses and publish the run."""
    from .data.text.study_file import read_study
    from .reports.terminal.printing import say, show_estimates
    from .tasks.fit.runners import Runner
    from .tasks.pipeline.backfill import for_each, resuming
    from .tasks.pipeline.settings import Choices, Settings

    periods = _periods(study, values)
    read_study(study, periods[0])  # reports a mistake in the study before a server is started
    operations = _operations(if_changed, keep_runs, keep_days, cache_gb, time_limit, copy_to, notify, report_url)
    places = (_writable(out), _data_dir(data_dir), _modules(allow_module), Runner(runner, workers, address))
    settings = Settings(*places, operations=operations, access=_access())
    if no_prefect and operations.notify:
        raise InputError("--notify sends through Prefect's blocks. Leave out either it or --no-prefect.")

    def run_period(period: "Period") -> None:
        choices = Choices(tuple(analysis or ()), seed, draws, force, trial, period)
        outcome = execute(study, resuming(settings) if len(periods) > 1 else settings, choices)
        show_estimates(outcome.estimates, outcome.manifest)
        _finish(outcome)

    with _executor(no_prefect) as execute:
        for_each(periods, run_period, say)


@app.command()
def serve(
    studies: Annotated[list[Path], Argument(metavar="STUDY...", help="The study files.")],
    port: Annotated[int, Option(min=0, max=65535, metavar="P", help="The server's port; 0 for any free one.")] = 4200,
    host: Annotated[str, Option(help="The server's address. Any but loopback needs a password.")] = "127.0.0.1",
    data_dir: DataDir = None,
    out: Out = Path("out"),
    limit: Annotated[int, Option(min=1, metavar="N", help="How many runs may go on at once.")] = 2,
    runner: RunnerName = "auto",
    workers: WorkerCount = None,
    address: Address = None,
    allow_module: Modules = None,
    if_changed: IfChanged = False,
    keep_runs: KeepRuns = None,
    keep_days: KeepDays = None,
    cache_gb: CacheGb = None,
    time_limit: TimeLimit = None,
    copy_to: CopyTo = None,
    notify: Notify = None,
    report_url: ReportUrl = None,
    allow_source: Sources = None,
) -> None:
    """Run studies on their schedules, and on demand from the Prefect UI."""
    from .flows.serve import serve as serve_studies
    from .reports.terminal.printing import say
    from .tasks.fit.runners import Runner
    from .tasks.pipeline.settings import Settings

    operations = _operations(if_changed, keep_runs, keep_days, cache_gb, time_limit, copy_to, notify, report_url)
    places = (_writable(out), _data_dir(data_dir), _modules(allow_module), Runner(runner, workers, address))
    settings = Settings(*places, operations=operations, access=_access(allow_source))
    serve_studies(studies, settings, host, port, limit, say)


@app.command()
def simulate(
    scenario: Annotated[str | None, Argument(help="A built-in scenario or a scenario file; none lists them.")] = None,
    replications: Annotated[int | None, Option(min=2, metavar="N", help="Samples to draw.")] = None,
    seed: Annotated[int, Option(min=0, metavar="N", help="The seed of the samples and the fits.")] = 1,
    data_dir: DataDir = None,
    out: Out = Path("out"),
    no_prefect: NoPrefect = False,
    runner: RunnerName = "auto",
    workers: WorkerCount = None,
    address: Address = None,
    allow_module: Modules = None,
) -> None:
    """Measure bias and coverage on samples from a known population."""
    from .reports.pages.simulation import HEADINGS, TEXT_HEADINGS, lines
    from .reports.terminal.printing import say, table
    from .tasks.fit.runners import Runner
    from .tasks.pipeline.conductor import Conductor
    from .tasks.pipeline.interrupt import prompt_interrupt
    from .tasks.pipeline.settings import Settings
    from .tasks.simulation import run as simulation

    if scenario is None:
        headings = ("Scenario", "What it is", "Source")
        table(headings, [(s.name, s.description, s.source) for s in simulation.SCENARIOS.values()], headings)
        return
    settings = Settings(_writable(out), _data_dir(data_dir), _modules(allow_module), Runner(runner, workers, address))
    if no_prefect:
        with prompt_interrupt():
            done = simulation.simulate(scenario, replications, seed, settings, Conductor(say))
    else:
        from .flows.server import connected

        simulation.find_scenario(scenario, settings)  # reports a wrong name before a server is started
        with prompt_interrupt(), connected(say, meanwhile=lambda: import_module(".flows.simulation", __package__)):
            from .flows.simulation import simulate_here

            done = simulate_here(scenario, replications, seed, settings, say)
    table(HEADINGS, lines(done.summary), TEXT_HEADINGS)
    say(f"Brackets hold Monte Carlo standard errors. Report: {done.folder / 'report.html'}")


@app.command()
def runs(
    study: Annotated[Path | None, Argument(help="A study's name or folder; all studies by default.")] = None,
    out: Out = Path("out"),
) -> None:
    """List published runs, oldest first."""
    from .reports.terminal.printing import show_runs
    from .store.runs import list_runs

    folder = out if study is None else out / study if (out / study).is_dir() else study
    found = list_runs(folder)
    if not found:
        raise InputError(f"There are no runs in {folder}. Name the output folder with --out.")
    show_runs(found)


@app.command()
def diff(
    old: Annotated[Path, Argument(help="A run's folder or id, or a study for its latest run.")],
    new: Annotated[
        Path | None, Argument(help="Another run. Without it, the first is compared with the one before.")
    ] = None,
    out: Out = Path("out"),
    rows: Annotated[int, Option(min=0, metavar="N", help="How many estimates to show.")] = 30,
) -> None:
    """Say what changed between two runs: inputs, study and estimates."""
    from .reports.terminal.printing import say, show_difference
    from .store.diff import compare, find_run, run_before

    named = find_run(old, out)
    difference = compare(named, find_run(new, out)) if new else compare(run_before(named), named)
    say(f"Old: {difference.old.path}\nNew: {difference.new.path}")
    show_difference(difference.changes, difference.estimates, rows)


@app.command()
def figures(
    run: Annotated[Path, Argument(help="A run's folder or id, or a study for its latest run.")],
    to: Annotated[Path, Option(metavar="DIR", help="The folder to write to.")] = Path("figures"),
    kind: Annotated[Literal["pdf", "svg", "png", "tiff"], Option("--format", help="The files' format.")] = "pdf",
    dpi: Annotated[int, Option(min=50, max=1200, metavar="N", help="The resolution of png and tiff.")] = 600,
    out: Out = Path("out"),
) -> None:
    """Save a run's figures as files for a journal."""
    from .reports.terminal.printing import say, show_warnings
    from .store.diff import find_run

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SurveyWarning)
        paths = find_run(run, out).save_figures(to, kind, dpi)
    for path in paths:
        say(f"Wrote {path}")
    show_warnings(list(dict.fromkeys(str(one.message) for one in caught)))


@app.command()
def export(
    run: Annotated[Path, Argument(help="A run's folder or id, or a study for its latest run.")],
    kind: Annotated[Literal["dta", "sav", "xpt", "csv"], Option("--format", help="Stata, SPSS, SAS or text.")] = "dta",
    columns: Annotated[
        list[str] | None,
        Option(metavar="NAMES", help="The columns to keep, with commas between; all by default. Repeatable."),
    ] = None,
    to: Annotated[Path, Option(metavar="PATH", help="The folder to write to, or the file.")] = Path("export"),
    out: Out = Path("out"),
) -> None:
    """Write a run's data with its final and replicate weights, and their design in R, Stata and SAS."""
    from .reports.terminal.printing import say, show_warnings
    from .store.diff import find_run
    from .store.export import export as export_run

    names = [name.strip() for given in columns or () for name in given.split(",") if name.strip()]
    done = export_run(find_run(run, out), to, kind, names)
    show_warnings(done.cautions)
    for path in (done.data, *done.others):
        say(f"Wrote {path}")


@app.command()
def promote(
    run: Annotated[Path, Argument(help="A run's folder or id: a held run, a trial, or an earlier run.")],
    out: Out = Path("out"),
    copy_to: CopyTo = None,
) -> None:
    """Make a run latest: publish one that was held back, or go back to an earlier one."""
    from .data.sources.stores import check_address
    from .reports.terminal.printing import say
    from .store.diff import find_run
    from .tasks.pipeline.operations import Operations
    from .tasks.publish import release

    chosen = find_run(run, out)
    if run.name != chosen.manifest["run_id"]:
        raise InputError(f"'{run}' stands for the run that is latest already. `svybayes runs` lists the runs' ids.")
    if copy_to:
        check_address(copy_to)
    _finish(release.promote(chosen, Operations(copy_to=copy_to), say))


def _periods(study: Path, values: list[str] | None) -> list["Period"]:
    from .data.text.study_file import read_template
    from .study.parameters import assignments

    return read_template(study).periods(assignments(values or []))


@contextmanager
def _executor(no_prefect: bool) -> Iterator[Callable[[Path, "Settings", "Choices"], "Outcome"]]:
    """Yield a function that runs a study. All its calls share one Prefect server, unless `no_prefect` is set."""
    from .reports.terminal.printing import say
    from .tasks.pipeline.interrupt import prompt_interrupt

    if no_prefect:
        from .tasks.pipeline.conductor import Conductor
        from .tasks.pipeline.run import run_study

        with prompt_interrupt():
            yield lambda study, settings, choices: run_study(study, settings, choices, Conductor(say))
        return

    from .flows.server import connected

    slow_imports = (".flows.analysis", ".tasks.pipeline.run", ".tasks.pipeline.fits")
    with (
        prompt_interrupt(),
        connected(say, meanwhile=lambda: [import_module(name, __package__) for name in slow_imports]),
    ):
        from .flows.analysis import run_here

        yield lambda study, settings, choices: run_here(study, settings, choices, say)


def _finish(outcome: "Outcome") -> None:
    from .reports.terminal.printing import say, show_warnings

    show_warnings([*outcome.troubles, *outcome.manifest["warnings"]])
    outcome.raise_for_failures()
    say(outcome.where, "green")
    say(f"Report: {(outcome.folder.with_name('latest') if outcome.is_latest else outcome.folder) / 'report.html'}")


def _modules(given: list[str] | None) -> tuple[str, ...]:
    from .tasks.pipeline.settings import module_names

    return module_names([*(given or ()), os.environ.get("SVYBAYES_ALLOW_MODULES", "")])


def _access(allowed: list[str] | None = None) -> "Access":
    from .data.sources.access import Access
    from .tasks.pipeline.settings import module_names

    def load_block(name: str) -> object:
        return import_module(".flows.blocks", __package__).secret_in(name)

    return Access(module_names([*(allowed or ()), os.environ.get("SVYBAYES_ALLOW_SOURCES", "")]), load_block)


def _operations(
    if_changed: bool,
    keep_runs: int | None,
    keep_days: float | None,
    cache_gb: float | None,
    time_limit: str | None,
    copy_to: str | None,
    notify: list[str] | None,
    report_url: str | None,
) -> "Operations":
    from .data.sources.stores import check_address
    from .tasks.pipeline.operations import Operations, duration
    from .tasks.pipeline.settings import module_names

    if copy_to:
        check_address(copy_to)
    blocks = module_names(notify or ())
    return Operations(if_changed, keep_runs, keep_days, cache_gb, duration(time_limit), copy_to, blocks, report_url)


def _data_dir(folder: Path | None) -> Path | None:
    from .tasks.pipeline.operations import local_folder

    if folder is not None and not local_folder(folder, "--data-dir").is_dir():
        raise InputError(f"--data-dir: {folder} is not a folder. Give the folder that holds the data files.")
    return folder


def _writable(out: Path) -> Path:
    from .tasks.pipeline.operations import local_folder

    local_folder(out, "--out")
    nearest = next(path for path in (out.absolute(), *out.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"--out: {nearest} is not a folder that you can write to. Choose another.")
    return out


def main() -> None:
    """Run the `svybayes` command."""
    if getattr(sys.modules["__main__"], "main", None) is not main:  # another program owns this process
        return _command()
    # The libraries make a million lasting objects. Looking for garbage among them, and taking them apart at the end,
    # would be a quarter of a short command's time.
    gc.set_threshold(200_000, 20, 20)
    codes: list[int] = []
    atexit.register(_leave, codes)  # registered first, so it runs after the libraries' own handlers
    try:
        return _command()
    except SystemExit as ending:
        if isinstance(ending.code, int):
            codes.append(ending.code)
        raise


def _leave(codes: list[int]) -> None:
    """End the process at once with the exit code, if `codes` has one, and skip the interpreter's slow clean-up."""
    logging.shutdown()
    with suppress(OSError, ValueError):
        for code in codes:
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(code)


def _command() -> None:
    from .data.sources.download import TransientError

    try:
        app(prog_name="svybayes")
    except InputError as error:
        _fail(str(error), 2)
    except (FitError, TransientError) as error:
        _fail(str(error), 1)
    except OSError as error:
        from .machine import DISK_FULL

        remedy = "\nFree some space and run again. Earlier runs and finished fits are safe."
        _fail(f"{error}{remedy}" if error.errno in DISK_FULL else str(error), 1)


def _fail(message: str, code: int) -> NoReturn:
    from .reports.terminal.printing import say

    if "SVYBAYES_DEBUG" in os.environ:
        sys.excepthook(*sys.exc_info())  # pyright: ignore[reportArgumentType]
    say(f"Error: {message}", "red", error=True)
    sys.exit(code)
