"""What XLA is asked to do differently from its defaults.

Its options are not a stable interface, and an unknown one is an error, so each is kept to the versions it ran on.
"""

import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any

import jax

from ...machine import cores

_VERSION = jax.__version_info__[:2]
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
# JAX 0.12 hands products to a library that is several times slower on a vector times a wide matrix.
OPTIONS = _NO_LIBRARY if _VERSION == (0, 12) else {}
# The older code generator compiles in half the time, and its code is as fast. On deeply nested expressions its time
# grows exponentially, so only `plain` models get it. Cutting the code into more parts than cores only costs time.
_OLDER_GENERATOR = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": min(cores(), 32),
    "xla_cpu_prefer_vector_width": 512,  # where the processor has such vectors
}
_PLAIN_OPTIONS = _OLDER_GENERATOR if _VERSION < (0, 11) else OPTIONS
_UNOPTIMISED = {"xla_backend_optimization_level": 0} if _VERSION == (0, 10) else {}
# XLA starts each operation separately, which on a few thousand rows takes as long as the arithmetic. As one kernel,
# derivatives of such rows run a third faster, and the sampler on a polynomial five times as fast.
_ONE_KERNEL_BYTES = range(2**13, 2**18)
_NEEDS_THE_RUNTIME = re.compile(r"stablehlo\.(custom_call|scatter|sort|fft|convolution)")


def compile_plain(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Compile a function for these arguments' shapes. The first argument is `plain`, as `compiled` describes.

    That argument's attribute `one_kernel`, if it has one, says whether to compile the code as a single kernel. The
    sampler's own scatters, of one row each, do no harm in such a kernel.
    """
    suits = getattr(arguments[0], "one_kernel", None)
    # Code that is `light` runs for so short a time that optimising it, which doubles the compilation, is a loss.
    options = _PLAIN_OPTIONS | (_UNOPTIMISED if getattr(arguments[0], "light", False) else {})
    small = sum(leaf.nbytes for leaf in jax.tree.leaves(arguments)) in _ONE_KERNEL_BYTES
    if _VERSION == (0, 10) and jax.default_backend() == "cpu" and (small if suits is None else suits):
        from jax.experimental.scheduling_groups import xla_metadata_call

        whole = wraps(function)(xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false"))
        lowered = lowered_anew(whole, arguments, options | _NO_LIBRARY)
        if suits or not _NEEDS_THE_RUNTIME.search(lowered.as_text()):
            with suppress(jax.errors.JaxRuntimeError):
                return lowered.compile()
    return lowered_anew(function, arguments, options).compile()


def lowered_anew(function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    # Code that XLA loads from JAX's own cache is broken when stored again. A new name keeps it from being found.
    renamed = wraps(function)(lambda *given: function(*given))
    renamed.__name__ += secrets.token_hex(8)
    return jax.jit(renamed, compiler_options=options).lower(*arguments)
