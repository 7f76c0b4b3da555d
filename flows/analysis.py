"""The survey-analysis flow."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from prefect import flow
from prefect.exceptions import CancelledRun, Pause
from pydantic import Field

from ..errors import FitError
from ..study.parameters import as_typed
from ..tasks.pipeline.backfill import RunStopped
from ..tasks.pipeline.operations import Operations
from ..tasks.pipeline.settings import Choices, Settings
from .run_names import run_name

if TYPE_CHECKING:
    from ..tasks.pipeline.outcome import Outcome

# `run_here` sets this. The settings are not parameters of the flow, because whoever triggers a run can set those.
_local: ContextVar[tuple[Settings, Callable[[str], None] | None, list["Outcome"]] | None] = ContextVar(
    "local", default=None
)


def _notify_of_crash(flow: Any, flow_run: Any, state: Any) -> None:
    """Report a run that was killed, for example for lack of memory. The process that started the run calls this."""
    from prefect.logging.loggers import flow_run_logger

    from .notifications import notify_of_error

    if not flow_run.parameters.get("trial"):
        reason = f"The run crashed, so `latest` has not changed. {state.message or ''}"
        study, warn = Path(str(flow_run.parameters.get("study", ""))).stem, flow_run_logger(flow_run, flow).warning
        notify_of_error(study, reason, Operations.from_environment().notify, warn)


@flow(name="survey-analysis", flow_run_name=run_name, persist_result=False, retries=0, on_crashed=[_notify_of_crash])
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


def _run(study: str, choices: Choices, parameters: dict[str, Any]) -> Any:
    """Do the flow's work.

    It is a separate function because `serve` pickles a flow with the globals that it names, and `_local` cannot be
    pickled.
    """
    # Imported here so that serving and deploying the flow do not load JAX.
    from prefect import get_run_logger
    from prefect.states import Cancelled

    from ..data.text.study_file import read_template
    from ..study.parameters import Period, shown
    from ..tasks.pipeline.backfill import for_each, resuming
    from ..tasks.pipeline.run import run_study
    from .artifacts import show_error, show_outcome
    from .blocks import secret_in
    from .notifications import notify_of, notify_of_error
    from .pauses import Stopped
    from .prefect_tasks import PrefectConductor

    settings, echo, outcomes = _local.get() or (Settings.from_environment(), None, [])
    settings, log = replace(settings, access=replace(settings.access, load_block=secret_in)), get_run_logger()

    def tell_of(error: Exception, name: str, warn: Callable[[str], None]) -> None:
        reason = str(error) or type(error).__name__
        show_error(reason, name, settings)
        if not choices.trial:
            notify_of_error(name, reason, settings.operations.notify, warn)

    def run_period(period: Period) -> str:
        conductor = PrefectConductor(echo, shown(period) if len(periods) > 1 else "")
        try:
            own = resuming(settings) if len(periods) > 1 else settings
            outcome = run_study(file, own, replace(choices, period=period), conductor)
        except Exception as error:
            tell_of(error, template.name(period), conductor.warn)
            raise
        outcomes.append(outcome)
        if not choices.trial:
            notify_of(outcome, settings, conductor.warn)
        show_outcome(outcome, settings)
        outcome.raise_for_failures()
        return str(outcome.folder)

    try:
        template = read_template(file := settings.study_file(study))
        periods = template.periods(parameters)
    except Exception as error:
        tell_of(error, Path(study).stem, log.warning)
        raise
    try:
        return for_each(periods, run_period, lambda text: log.info("%s", text))[-1]
    except Stopped as stop:
        return Cancelled(message=str(stop))


def run_here(study: Path | str, settings: Settings, choices: Choices, echo: Callable[[str], None] | None) -> "Outcome":
    """Run the flow in this process. As in `run_study`, failed fits are in the outcome."""
    outcomes: list[Outcome] = []
    token = _local.set((settings, echo, outcomes))
    try:
        chosen = (list(choices.analyses), choices.seed, choices.draws, choices.force, choices.trial)
        survey_analysis(str(study), *chosen, {name: as_typed([value]) for name, value in choices.period.items()})
    except FitError:
        if not outcomes:
            raise
    except (CancelledRun, Pause):
        raise RunStopped("The run was stopped from Prefect. Give the command again to go on from its fits.") from None
    finally:
        _local.reset(token)
    return outcomes[0]
