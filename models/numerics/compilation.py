"""How JAX is used: float64, records as pytrees, data as arguments, and compiled code that is kept."""

import hashlib
import os
import pickle
import platform
import re
import secrets
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import cache, partial, wraps
from pathlib import Path
from types import ModuleType
from typing import Any, ParamSpec, TypeVar, dataclass_transform, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from ...machine import only_ours
from ...provenance import code_digest
from .threads import checkpoint
from .xla_options import OPTIONS, compile_plain, lowered_anew

Array = jax.Array | np.ndarray
Number = Array | float
PyTree = Any  # arrays in any nesting, which only the code that made it reads
A = TypeVar("A", bound=Array)  # NumPy in, NumPy out
T = TypeVar("T")
P = ParamSpec("P")

_LIBRARIES = ("jax", "jaxlib", "blackjax", "numpy")
_SMALL_BYTES = 2**15
_cache_folder: Path | None = None


def namespace(values: Number) -> ModuleType:
    """Return NumPy for a NumPy array and `jax.numpy` for anything else.

    Code that is shared with a compiled density then compiles nothing when it is called on NumPy arrays.
    """
    return np if isinstance(values, np.ndarray) else jnp


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` as structure, to compile for, rather than data."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen record that can be an argument of a compiled function.

    A field has the type that it is built with. Inside compiled code, JAX's array stands in for NumPy's.
    """
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


@overload
def compiled(function: Callable[P, Array]) -> Callable[P, np.ndarray]: ...
@overload
def compiled(function: Callable[P, tuple[Array, Array]]) -> Callable[P, tuple[np.ndarray, np.ndarray]]: ...
@overload
def compiled(function: Callable[P, tuple[Array, Array, Array]]) -> Callable[P, tuple[np.ndarray, ...]]: ...
@overload
def compiled(
    function: Callable[P, tuple[Array, list[Array], list[Array]]],
) -> Callable[P, tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]]: ...
@overload
def compiled(function: Callable[P, T]) -> Callable[P, T]: ...
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` in float64, in whichever thread or process calls it, with NumPy arrays as results.

    A first argument may say that it is `plain`: shallow, and made of this package's code alone. Its structure and
    shapes then identify the compiled code, so a later process can load that without tracing the function again.
    """
    executables: dict[Any, Any] = {}
    lock = threading.Lock()

    @wraps(function)
    def call(*arguments: Any) -> Any:
        checkpoint()
        with jax.enable_x64(True):
            leaves, structure = jax.tree.flatten(arguments)
            plain = getattr(arguments[0], "plain", False)
            key = (structure, tuple((leaf.shape, leaf.dtype) if plain else jax.typeof(leaf) for leaf in leaves))
            with nullcontext() if key in executables else lock:  # one compilation holds up no other's calls
                if key not in executables:
                    if plain:
                        executables[key] = _plain_executable(function, arguments, repr(key))
                    else:
                        executables[key] = _traced_executable(function, arguments)
            return jax.tree.map(np.asarray, executables[key](*arguments))

    return call


def _plain_executable(function: Callable[..., Any], arguments: tuple[Any, ...], signature: str) -> Any:
    name = f"{function.__module__}.{function.__name__}{signature}{code_digest('models', *_LIBRARIES)}"
    return _load_or_compile(partial(compile_plain, function, arguments), name)


def _traced_executable(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Compile a function that is not `plain`. Its kept code is identified by the text that the function traces to.

    JAX's own cache could do this, but the settings of that cache belong to the calling program.
    """
    lowered = lowered_anew(function, arguments, OPTIONS)
    text = re.sub(r"module @\S+", "", lowered.as_text(), count=1)
    if "callback" in text:  # it calls into this process
        return lowered.compile()
    return _load_or_compile(
        lowered.compile, text + code_digest("models/numerics", *_LIBRARIES), (lowered.in_tree, lowered.out_tree)
    )


def _load_or_compile(make: Callable[[], Any], name: str, trees: tuple[Any, ...] = ()) -> Any:
    """Load the code that was kept under `name`, or `make` it and keep it.

    A cache that is damaged, full or read-only costs time and nothing else.

    The `trees` of the arguments and results are stored with the code unless they are given.
    """
    if _cache_folder is None:
        return make()
    path = _cache_folder / hashlib.sha256((name + _machine()).encode()).hexdigest()
    with suppress(Exception):
        stored = path.read_bytes()
        if only_ours(path) and hashlib.sha256(stored[32:]).digest() == stored[:32]:
            parts = (*pickle.loads(stored[32:]), *trees)
            return serialize_executable.deserialize_and_load(*parts, execution_devices=jax.devices()[:1])
    executable, scratch = make(), path.with_suffix(f".{secrets.token_hex(4)}")
    with suppress(OSError, ValueError, NotImplementedError):
        _cache_folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        stored = pickle.dumps(serialize_executable.serialize(executable)[: 3 - len(trees)])
        scratch.write_bytes(hashlib.sha256(stored).digest() + stored)
        scratch.replace(path)
    return executable


def keep_compiled_code(folder: Path) -> None:
    """Keep compiled code under `folder`. It is run from there, so a folder that others can change is not used."""
    global _cache_folder
    with suppress(OSError):
        (folder / "executables").mkdir(mode=0o700, parents=True, exist_ok=True)
    _cache_folder = folder / "executables" if only_ours(folder / "executables") else None


@cache
def _machine() -> str:
    """Describe this processor. Code is compiled for one kind, and several kinds may share a home folder."""
    features = [np._core._multiarray_umath.__cpu_features__]  # pyright: ignore[reportAttributeAccessIssue]
    with suppress(OSError):  # Linux lists the model and every feature, where NumPy knows only those that it uses
        lines = Path("/proc/cpuinfo").read_text(encoding="utf-8").partition("\n\n")[0].splitlines()
        features += [line for line in lines if line.startswith(("model", "flags", "Features", "CPU part"))]
    return repr(
        (platform.machine(), platform.python_version(), features, jax.devices()[0], os.environ.get("XLA_FLAGS"))
    )


def on_device(tree: T) -> T:
    """Hand a record's arrays to JAX once, rather than on every call. For small ones that costs more than it saves."""
    leaves = jax.tree.leaves(tree)
    if all(isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= _SMALL_BYTES for leaf in leaves):
        return tree
    with jax.enable_x64(True):
        return jax.device_put(tree)
