"""Design-correct Bayesian inference for complex surveys.

Names are exported lazily: importing the package loads neither JAX nor Prefect.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import Fit, describe, fit
    from .errors import FitError, InputError, SurveyWarning
    from .models.regression.own.model import Model, Parameter
    from .store.answers import compare
    from .store.history import history
    from .store.runs import Run, load
    from .studies import read, run

__version__ = "0.2.0"
__all__ = [
    "Fit",
    "FitError",
    "InputError",
    "Model",
    "Parameter",
    "Run",
    "SurveyWarning",
    "compare",
    "describe",
    "fit",
    "history",
    "load",
    "read",
    "run",
]

_HOMES = {
    "Fit": "api",
    "describe": "api",
    "fit": "api",
    "FitError": "errors",
    "InputError": "errors",
    "SurveyWarning": "errors",
    "Model": "models.regression.own.model",
    "Parameter": "models.regression.own.model",
    "compare": "store.answers",
    "history": "store.history",
    "Run": "store.runs",
    "load": "store.runs",
    "read": "studies",
    "run": "studies",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
