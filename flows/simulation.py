"""The survey-simulation flow."""

from collections.abc import Callable

from prefect import flow
from prefect.artifacts import create_markdown_artifact

from ..reports.pages.simulation import HEADINGS, lines
from ..tasks.pipeline.settings import Settings
from ..tasks.simulation.run import Simulated, simulate
from .artifacts import text
from .prefect_tasks import PrefectConductor


def simulate_here(
    scenario: str, replications: int | None, seed: int, settings: Settings, echo: Callable[[str], None]
) -> Simulated:
    """Run the flow in this process.

    The operator's settings are not parameters of the flow, so the server never holds them.
    """
    finished: list[Simulated] = []

    @flow(name="survey-simulation", persist_result=False)
    def survey_simulation(scenario: str, replications: int | None, seed: int) -> str:
        """Draw samples from a known population, fit them, and publish bias and coverage."""
        done = simulate(scenario, replications, seed, settings, PrefectConductor(echo))
        finished.append(done)
        rows = [HEADINGS, ["---"] * len(HEADINGS), *([text(cell) for cell in row] for row in lines(done.summary))]
        table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        create_markdown_artifact(f"Published in {text(str(done.folder))}\n\n{table}", description="Simulated coverage")
        return str(done.folder)

    survey_simulation(scenario, replications, seed)
    return finished[0]
