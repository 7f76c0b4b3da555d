"""Read the files that the weighting steps name: tables of totals, and reference surveys."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from ...data.sources.area_files import read_table
from ...data.sources.files import Finder
from ...data.sources.warehouse import Warehouse
from ...data.tables.table import InputFile
from ...data.weighting.totals import ERROR_NAME, TOTAL_NAMES
from ...errors import InputError
from ...findings import Finding
from ...study import Calibration, Data, Design, Study
from ...study.keys.areas import Loaded
from ...study.sections.steps import OtherSurvey, StepKeys
from .step_tools import formula_variables

if TYPE_CHECKING:
    from ..ingest.stage import Ingested


@dataclass
class StepFiles:
    """Reads the steps' files.

    `ingest` reads a reference survey like a study's own data, given the columns that are wanted.
    """

    finder: Finder
    warehouse: Warehouse
    ingest: Callable[[Study, Sequence[str]], "Ingested"]
    inputs: list[InputFile] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def read(self, study: Study) -> Study:
        """The study with each path in its weighting steps replaced by the file's content."""
        if not (placed := study.design.placed_steps()):
            return study
        steps = [
            step.model_copy(update={step.kind: self._read(step.settings, place, f"{study.name}-reference-{number}")})
            for number, (place, step) in enumerate(placed.items())
        ]
        last = {"calibrate": steps.pop().calibrate} if study.design.calibrate else {}
        return study.model_copy(update={"design": study.design.model_copy(update={"steps": steps, **last})})

    def _read(self, keys: StepKeys, place: str, name: str) -> Any:
        try:
            if isinstance(keys, OtherSurvey):
                return self._survey(keys, name)
            if isinstance(keys, Calibration) and keys.reference:
                return keys.model_copy(update={"reference": self._survey(keys.reference, name)})
            if isinstance(keys, Calibration) and isinstance(keys.totals, str):
                return keys.model_copy(update={"totals": self._totals(keys.totals)})
        except InputError as error:
            where = "totals" if isinstance(keys, Calibration) and keys.totals else "the reference survey"
            cause = str(error).removeprefix("data.files: ").replace("analyses: ", "")
            raise InputError(f"{place}: {where}: {cause}") from None
        return keys

    def _totals(self, path: str) -> Loaded:
        def is_code(name: str) -> bool:
            return name not in (*TOTAL_NAMES, ERROR_NAME)

        table, inputs = read_table(path, self.finder, self.warehouse, lambda columns: columns, is_code)
        self.inputs += inputs
        self.findings += map(Finding.from_json, table.content.attrs["warnings"])
        return table

    def _survey(self, keys: OtherSurvey, name: str) -> OtherSurvey:
        own = Study.model_construct(
            name=name, data=Data(), derive=keys.derive, design=keys.design or Design(), analyses=[]
        )
        if not isinstance(keys.data, str):
            return keys.model_copy(update={"design": keys.design and self.read(own).design})
        from ...data.sql.expressions import referenced_columns

        columns = [name for formula in keys.formulas() for name in formula_variables(formula)]
        columns += referenced_columns(keys.domain, "domain") if keys.domain else []
        found = self.ingest(own.model_copy(update={"data": Data(files=[keys.data])}), columns)
        self.inputs += found.inputs
        self.finder.looked.update(found.looked)
        found.frame.attrs["warnings"] = [one.to_json() for one in found.findings if one.severity == "warning"]
        table = Loaded(str(found.study.data.files[0]), found.inputs[0].sha256, found.frame)
        return keys.model_copy(update={"data": table, "design": found.study.design})


def with_named_step_files(study: Study) -> tuple[Study, list[Finding]]:
    """Read the steps' files for a fit in Python, which has no warehouse. Paths are relative to the working folder."""
    if not study.design.placed_steps():
        return study, []
    with TemporaryDirectory() as folder:

        def read(own: Study, columns: Sequence[str]) -> "Ingested":
            from ..ingest.stage import ingest

            return ingest(own, data_dir=Path(), warehouse_dir=Path(folder), columns=columns)

        files = StepFiles(Finder(Path()), Warehouse(Path(folder)), read)
        return files.read(study), files.findings
