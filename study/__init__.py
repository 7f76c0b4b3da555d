"""The schema of a study file, with a module for each section. The keys of each method and family are in `keys`."""

from .analysis import Analysis, Method
from .data import Data, File, Imputations
from .design import Design, LonelyRule, ReplicateMethod, Replicates
from .impute import Impute
from .sampler import Sampler
from .schedule import Schedule
from .section import NAME_PATTERN, Level, Name, Names, Section, parse
from .steps import Calibration
from .study import Study

__all__ = [
    "NAME_PATTERN",
    "Analysis",
    "Calibration",
    "Data",
    "Design",
    "File",
    "Imputations",
    "Impute",
    "Level",
    "LonelyRule",
    "Method",
    "Name",
    "Names",
    "ReplicateMethod",
    "Replicates",
    "Sampler",
    "Schedule",
    "Section",
    "Study",
    "parse",
]
