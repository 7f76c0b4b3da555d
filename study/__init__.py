"""The schema of a study file, with a module for each section. The keys of each method and family are in `keys`."""

from .analysis import Analysis, Method
from .section import NAME_PATTERN, Level, Name, Names, Section, parse
from .sections.data import Data, File, Imputations
from .sections.design import Design, LonelyRule, ReplicateMethod, Replicates
from .sections.impute import Impute
from .sections.sampler import Sampler
from .sections.schedule import Schedule
from .sections.steps import Calibration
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
