"""Which of the operator's credentials a study may use, and where they are looked up."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...errors import InputError
from ...redaction import public_url


@dataclass(frozen=True)
class Access:
    """`allowed` names the connections and the starts of addresses that a served run may read."""

    allowed: tuple[str, ...] = ()
    load_block: Callable[[str], Any] | None = None

    def require(self, source: str) -> None:
        """Refuse a connection or an object store's address that the operator has not allowed."""
        is_address = "://" in source
        climbs = is_address and (".." in source.replace("\\", "/").split("/") or "::" in source)
        inside = is_address and any(
            "://" in start and f"{source}/".startswith(f"{start.rstrip('/')}/") for start in self.allowed
        )
        if climbs or not (inside or source in self.allowed):
            raise InputError(
                f"data.files: a served run may not read {public_url(source)}, since that takes the operator's "
                "credentials. The operator can allow it with --allow-source, or in SVYBAYES_ALLOW_SOURCES."
            )

    def secret(self, connection: str) -> Any:
        """Return the address that a connection names.

        It is in an environment variable or, if the name has a slash, in a Prefect block.
        """
        if "/" not in connection:
            if not (found := os.environ.get(connection, "").strip()):
                raise InputError(
                    f"data.files: the connection {connection} is not set. Put the server's address in the environment "
                    "variable of that name."
                )
            return found
        if self.load_block is None:
            raise InputError(
                f"data.files: the block {connection} can be loaded only by the commands `run`, `check` and `serve`. "
                "Name an environment variable as the `connection` instead."
            )
        return self.load_block(connection)
