"""The columns of the data that the weighting steps use, apart from those in their models."""

from collections.abc import Iterator

from ...study import Calibration, Design
from ...study.sections.steps import Step
from .totals import given_totals


def step_columns(design: Design) -> Iterator[tuple[str, str, bool]]:
    """Yield each column's place in the study, its name, and whether its values are codes that keep their spelling."""
    for place, step in design.placed_steps().items():
        keys = step.settings
        yield from ((place, name, True) for name in keys.codes())
        for key, condition in keys.conditions().items():
            from ..sql.numerals import taken_as_text  # DuckDB is not imported for a design that needs none
            from ..sql.syntax import checked, columns

            tree = checked(condition, f"{place}.{key}")
            yield from ((f"{place}.{key}", name, name.casefold() in taken_as_text(tree)) for name in columns(tree))
        for margin in given_totals(keys, place) if isinstance(keys, Calibration) else ():
            yield from ((margin.place, name, margin.levels is not None) for name in margin.variables)
        if step.reference and step.reference.family != "gaussian":
            yield f"{place}.outcome", step.reference.outcome_parts[0], False


def step_text(step: Step) -> str:
    """Text that names every column that the step uses, those in its table of totals too."""
    margins = given_totals(step.calibrate, "design") if step.calibrate else ()
    return repr([step.model_dump(exclude_defaults=True), [margin.variables for margin in margins]])
