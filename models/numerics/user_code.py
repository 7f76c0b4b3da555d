"""Find a user's own model or moment function. A study file may name one only in a module that the operator allowed."""

import inspect
import re
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import jax

from ...errors import InputError, suggestion


def load_user_code(given: Any, key: str, allowed_modules: Sequence[str]) -> tuple[Any, str]:
    """Return the object that `given` is or names as "module:name", and its module's source for the fit cache."""
    if not isinstance(given, str):
        return given, ""
    parts = re.fullmatch(r"([\w.]+):([A-Za-z]\w*)", given.strip())
    if parts is None:
        raise InputError(f"{key}: '{given}' must be written module:name, as in my_models:Hurdle.")
    if parts[1] not in allowed_modules:
        raise InputError(
            f"{key}: the module '{parts[1]}' is not allowed, because importing it runs its code. "
            f"If you trust it, start svybayes with --allow-module {parts[1]}."
        )
    try:
        module = import_module(parts[1])
    except ImportError as error:
        raise InputError(f"{key}: '{parts[1]}' cannot be imported ({error}). Put its folder on PYTHONPATH.") from None
    # What the module merely imports was not allowed with it.
    own = {name: item for name, item in vars(module).items() if getattr(item, "__module__", None) == module.__name__}
    if parts[2] not in own:
        raise InputError(f"{key}: '{parts[1]}' defines no '{parts[2]}'.{suggestion(parts[2], own)}")
    return own[parts[2]], inspect.getsource(module)


def traced_shape(place: str, called_with: str, function: Callable[..., Any], *arguments: Any) -> tuple[int, ...]:
    """The shape of what a user's function gives. Tracing it finds its mistakes before any sampling."""
    try:
        return jax.eval_shape(function, *arguments).shape
    except (TypeError, ValueError, LookupError, AttributeError, NameError) as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(
            f"{place} failed ({cause}). It is called with ({called_with}), and must be written in jax.numpy."
        ) from error
