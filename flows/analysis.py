"""The survey-analysis flow."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from prefect import flow
from prefect.runtime import flow_run
from pydantic import Field

from ..errors import FitError
from ..tasks.pipeline.operations import Operations
from ..tasks.pipeline.settings import Choices, Settings

if TYPE_CHECKING:
    from ..tasks.pipeline.outcome import Outcome

# Set by `run_here`. Whoever can trigger a deployment can set any parameter, so settings travel apart from them.
_local: ContextVar[tuple[Settings, Callable[[str], None] | None, list["Outcome"]] | None] = ContextVar(
    "local", default=None
)


def _run_name() -> str:
    """Such as "smoking 2030-01-31 06:00:00 UTC"."""
    study = Path(str(flow_run.parameters.get("study", ""))).name.removesuffix(".yaml").removesuffix(".yml")
    trial = " trial" if flow_run.parameters.get("trial") else ""
    return f"{study[:100]}{trial} {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC"


def _notify_of_crash(flow: Any, flow_run: Any, state: Any) -> None:
    """A run that is killed, as for lack of memory, cannot speak for itself. Whatever started it calls this."""
    from prefect.logging.loggers import flow_run_logger

    from .notifications import notify_of_error

    if not flow_run.parameters.get("trial"):
        reason = f"The run crashed, so `latest` has not changed. {state.message or ''}"
        study, warn = str(flow_run.parameters.get("study", "")), flow_run_logger(flow_run, flow).warning
        notify_of_error(study, reason, Operations.from_environment().notify, warn)


@flow(name="survey-analysis", flow_run_name=_run_name, persist_result=False, retries=0, on_crashed=[_notify_of_crash])
def survey_analysis(
    study: str,
    analyses: list[str] = [],  # noqa: B006  (the UI shows a plain list, where an optional one needs a second step)
    seed: Annotated[int, Field(ge=0)] | None = None,
    draws: Annotated[int, Field(ge=4, le=1_000_000)] | None = None,
    force: bool = False,
    trial: bool = False,
    parameters: dict[str, Any] = {},  # noqa: B006
) -> str:
    """Fit a study's analyses and publish the run.

    Args:
        study: The study to run: the name of a served study, or of a file in the operator's study folder.
        analyses: Run only these analyses; all of them if empty. A run that leaves some out is published under
            partial/ and does not become latest.
        seed: The random seed, in place of the study's.
        draws: Draws in each chain, in place of the study's.
        force: Read the files and fit again, even where nothing has changed.
        trial: Run everything, but put the results under trial/ and leave latest alone.
        parameters: Values for the study's parameters. A list or a range, as in 2019,2021..2024, is a backfill,
            with a run for each value.
    """
    return _run(study, Choices(tuple(analyses), seed, draws, force, trial), parameters)


def _run(study: str, choices: Choices, parameters: dict[str, Any]) -> str:
    """Apart from the flow because `serve` pickles a flow with the globals that it names, and `_local` cannot be."""
    # Imported here so that serving and deploying the flow do not load JAX.
    from ..data.study_file import read_template
    from ..tasks.pipeline.backfill import for_each, resuming
    from ..tasks.pipeline.run import run_study
    from .artifacts import show_outcome
    from .blocks import secret_in
    from .notifications import notify_of, notify_of_error
    from .prefect_tasks import PrefectConductor

    settings, echo, outcomes = _local.get() or (Settings.from_environment(), None, [])
    settings = replace(settings, access=replace(settings.access, load_block=secret_in))
    conductor = PrefectConductor(echo)
    try:
        periods = read_template(file := settings.study_file(study)).periods(parameters)
        outcome = (
            run_study(file, settings, replace(choices, period=periods[0]), conductor) if len(periods) == 1 else None
        )
    except Exception as error:
        if not choices.trial:
            notify_of_error(study, str(error) or type(error).__name__, settings.operations.notify, conductor.warn)
        raise
    if outcome is None:  # a backfill, in which each period is a flow run of its own

        def run_period(period: dict[str, str]) -> str:
            conductor.checkpoint()
            done = run_here(study, resuming(settings), replace(choices, period=period), echo)
            conductor.advance((periods.index(period) + 1) / len(periods))
            done.raise_for_failures()
            return str(done.folder)

        return for_each(periods, run_period, conductor.say)[-1]
    outcomes.append(outcome)
    if not choices.trial:
        notify_of(outcome, settings, conductor.warn)
    show_outcome(outcome, settings)
    outcome.raise_for_failures()
    return str(outcome.folder)


def run_here(study: Path | str, settings: Settings, choices: Choices, echo: Callable[[str], None] | None) -> "Outcome":
    """Run the flow in this process. As in `run_study`, failed fits are in the outcome."""
    outcomes: list[Outcome] = []
    token = _local.set((settings, echo, outcomes))
    try:
        chosen = (list(choices.analyses), choices.seed, choices.draws, choices.force, choices.trial)
        survey_analysis(str(study), *chosen, {name: [value] for name, value in choices.period.items()})
    except FitError:
        if not outcomes:
            raise
    finally:
        _local.reset(token)
    return outcomes[0]
