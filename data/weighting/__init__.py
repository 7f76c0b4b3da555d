"""The weighting steps. Each takes its keys and the sample as the earlier steps left it. `base.py` has their types."""

from collections.abc import Callable, Iterator
from typing import Any

from .base import Reweighting, Sample
from .calibration import calibrate
from .opt_in import reference
from .response import eligibility, nonresponse, phase
from .trimming import trim

STEPS: dict[str, Callable[[Any, Sample], Iterator[Reweighting]]] = {
    step.__name__: step for step in (eligibility, nonresponse, phase, reference, trim, calibrate)
}
