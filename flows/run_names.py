"""What a flow run is called in the UI."""

from datetime import UTC, datetime
from pathlib import Path

from prefect.runtime import flow_run


def run_name() -> str:
    """The name that someone typed, or else one such as "smoking year=2029 2030-01-31 06:00:00 UTC"."""
    if flow_run.name and not _is_made_up(flow_run.name):
        return flow_run.name
    given = flow_run.parameters
    study = Path(str(given.get("study", ""))).name.removesuffix(".yaml").removesuffix(".yml")
    values = given.get("parameters")
    period = [
        f"{name}={','.join(map(str, value)) if isinstance(value, list) else value}"
        for name, value in (values.items() if isinstance(values, dict) else ())
        if value not in (None, "")
    ]
    words = " ".join([study[:100], *period])
    if given.get("trial"):
        words += " trial"
    return f"{words[:200]} {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC"


def _is_made_up(name: str) -> bool:
    """Whether Prefect generated the name.

    It does not record that, but its own names are an adjective and an animal from these lists.
    """
    from coolname.data import config

    first, _, last = name.partition("-")
    lists = {key: own.get("words", ()) for key, own in config.items()}
    animals = (words for key, words in lists.items() if key.startswith("animal"))
    return any(first in words for words in lists.values()) and any(last in words for words in animals)
