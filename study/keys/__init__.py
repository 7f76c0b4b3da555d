"""The analysis keys that belong to one method or family. `Analysis` inherits them all, so the YAML stays flat."""

from ..section import Section


def keys_of(*groups: type[Section]) -> frozenset[str]:
    """Return the names of the keys in these groups. A `Method` or a `Family` declares its own keys in this way."""
    return frozenset(key for group in groups for key in group.model_fields)
