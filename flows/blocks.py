"""The credentials of data sources that the operator has saved in Prefect."""

from typing import Any

from ..errors import InputError
from .server import configured_api


def secret_in(name: str) -> Any:
    """What the Secret block of this name holds, as in secret/warehouse."""
    from prefect.blocks.system import Secret

    kind, _, own = name.partition("/")
    if kind != "secret":
        raise InputError(f"data.files: {name} is no Secret block. Save the address in one, and name it secret/NAME.")
    if not configured_api():
        raise InputError(f"data.files: the block {name} needs a Prefect server. Set PREFECT_API_URL to its address.")
    try:
        block: Any = Secret.load(own, _sync=True)  # pyright: ignore[reportCallIssue]
    except Exception as error:  # its message is not shown, since it may quote the secret
        raise InputError(
            f"data.files: the block {name} could not be loaded ({type(error).__name__}). "
            "`prefect block ls` lists the saved blocks."
        ) from None
    return block.get()
