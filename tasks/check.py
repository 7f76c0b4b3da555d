"""Find all the mistakes in a study at once, whereas a run stops at the first.

A sound study is read once. Otherwise each stage is tried on parts of the study, and goes on with the parts that pass.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from ..data.sources.files import Finder
from ..data.sources.stores import is_address
from ..data.text.study_file import read_template
from ..errors import InputError
from ..findings import Finding
from ..study import Analysis, Design, File, Study, parse
from ..study.parameters import Period
from ..study.sections.expectations import Expectations
from .ingest.stage import Ingested
from .pipeline.conductor import Conductor
from .pipeline.fits import columns_needed, make_plan
from .pipeline.run import read_data
from .pipeline.settings import Settings
from .plan.stage import Plan, plan_fits
from .publish.expectations import check_expectations, expected_columns, unexpected_rows, unexpected_sizes

T = TypeVar("T")
_PLACEHOLDER = {"name": "placeholder", "formula": "y ~ 1"}


def check_study(
    study_file: Path, period: Period, settings: Settings, say: Callable[[str], None]
) -> tuple[Ingested, Plan, list[Finding]]:
    """Return a sound study's data, its plan and the expectations that they break.

    Otherwise raise an InputError that lists every mistake.
    """
    document = read_template(study_file).filled(period)
    try:
        study = parse(Study, document, str(study_file))
        check_expectations(study.expect, [analysis.name for analysis in study.analyses])
        data = read_data(study, study_file, settings, columns_needed(study), False, say)
        plan, expect = make_plan(data, settings, Conductor(say)), study.expect
        return data, plan, [*unexpected_sizes(plan.design.summary(), expect), *unexpected_rows(data.frame, expect)]
    except InputError as first:
        mistakes = _Search(study_file, settings).mistakes(document)
        if len(mistakes) < 2:
            raise first from None
    numbered = (f"{place}. {text}" for place, text in enumerate(mistakes, 1))
    raise InputError("\n".join([f"{study_file} has {len(mistakes)} mistakes.", *numbered]))


class _Search:
    def __init__(self, study_file: Path, settings: Settings) -> None:
        self.study_file, self.settings = study_file, settings
        self.found: list[str] = []
        self.unmade: list[str] = []  # derived variables with a mistake, whose users are not at fault

    def mistakes(self, document: dict[str, Any]) -> list[str]:
        with self._noted():
            if (study := self._valid_parts(document)) and self._files_exist(study):
                self._against_the_data(study)
        return list(dict.fromkeys(self.found))

    @contextmanager
    def _noted(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if not any(f"no column '{name}'".casefold() in str(error).casefold() for name in self.unmade):
                self.found.append(str(error))

    def _passing(self, items: Sequence[T], attempt: Callable[[list[T]], object], kept: Sequence[T] = ()) -> list[T]:
        """Return `kept`, with those of `items` that pass `attempt` together with it.

        An attempt may read files, so the failing items are found by halving the list.
        """
        if len(items) > 1:
            with suppress(InputError):
                attempt([*kept, *items])
                return [*kept, *items]
            half = len(items) // 2
            return self._passing(items[half:], attempt, self._passing(items[:half], attempt, kept))
        with self._noted():
            if items:
                attempt([*kept, *items])
            return [*kept, *items]
        return list(kept)

    def _valid_parts(self, document: dict[str, Any]) -> Study | None:
        try:
            study = parse(Study, document, str(self.study_file))
        except InputError:
            study = self._section_by_section(document)
        else:
            with self._noted():
                check_expectations(study.expect, [analysis.name for analysis in study.analyses])
        return study

    def _section_by_section(self, document: dict[str, Any]) -> Study | None:
        base = {"name": "check", "data": {}, "analyses": [_PLACEHOLDER]}
        sections = {str(key).strip().lower(): value for key, value in document.items()}
        self.found += [f"{key}: this key is required." for key in base if sections.get(key) is None]
        listed = sections.pop("analyses") if isinstance(sections.get("analyses"), list) else []

        def study_of(keys: list[str]) -> Study:
            return parse(Study, base | {key: sections[key] for key in keys}, str(self.study_file))

        valid = self._passing([key for key, value in sections.items() if value is not None], study_of)
        analyses: list[Analysis] = []
        for place, entry in enumerate(listed):
            with self._noted():
                analyses.append(parse(Analysis, entry, f"{self.study_file}: analyses[{place}]"))
        analyses = self._passing(analyses, lambda some: parse(Study, base | {"analyses": some}, str(self.study_file)))
        readable = "data" in valid and ("derive" in valid or not sections.get("derive"))
        return study_of(valid).model_copy(update={"analyses": analyses}) if readable else None

    def _files_exist(self, study: Study) -> bool:
        finder, before = Finder(self.settings.data_dir or self.study_file.parent), len(self.found)
        for entry in study.data.files:
            for one in entry if isinstance(entry, list) else [entry]:
                file = File(path=one) if isinstance(one, str) else one
                with self._noted():
                    if not is_address(file.path):
                        finder.source(file)
        return len(self.found) == before

    def _against_the_data(self, whole: Study) -> None:
        bare = {"derive": {}, "design": Design(), "analyses": [], "contrasts": {}, "impute": None}
        study = whole.model_copy(update=bare)

        def read(columns: Sequence[str] = (), **changes: Any) -> Ingested:
            return read_data(study.model_copy(update=changes), self.study_file, self.settings, columns, False, _quiet)

        def derived(names: list[str]) -> dict[str, str]:
            return {name: whole.derive[name] for name in names}

        def design(keys: list[str]) -> Design:
            return Design().model_copy(update={key: getattr(whole.design, key) for key in keys})

        read()
        made = list(whole.derive)
        try:
            read(derive=whole.derive)
        except InputError:
            made = []
            for name in whole.derive:
                made = self._passing([name], lambda some: read(derive=derived(some)), made)
                if name not in made:
                    self.unmade.append(name)
        study = study.model_copy(update={"derive": derived(made)})
        given = [key for key in Design.model_fields if key in whole.design.model_fields_set]
        keys = self._passing(given, lambda some: read(design=design(some)))
        study = study.model_copy(update={"design": design(keys)})
        designed = len(keys) == len(given)

        for analysis in whole.analyses:
            with self._noted():
                columns = columns_needed(study.model_copy(update={"analyses": [analysis], "expect": Expectations()}))
                before = len(self.found)
                known = self._passing(columns, read)
                self.found[before:] = [f"analysis '{analysis.name}': {text}" for text in self.found[before:]]
                if known == columns:
                    data = read(columns, analyses=[analysis])
                    checked = data.study if designed else data.study.model_copy(update={"design": Design()})
                    plan_fits(data.frame, checked, self.settings.allowed_modules)
        for one in _one_by_one(whole.expect):
            with self._noted():
                list(unexpected_rows(read(expected_columns(one)).frame, one))
        if not self.found:  # what spans the analyses can be judged only when each of them is sound
            data = read(columns_needed(whole), analyses=whole.analyses, contrasts=whole.contrasts, impute=whole.impute)
            make_plan(data, self.settings, Conductor())


def _one_by_one(expect: Expectations) -> Iterator[Expectations]:
    """Each expectation that names columns, alone."""
    yield from (Expectations(rules=[rule]) for rule in expect.rules)
    for key in ("variables", "levels", "missing"):
        yield from (Expectations().model_copy(update={key: {name: own}}) for name, own in getattr(expect, key).items())


def _quiet(message: str) -> None:
    """Say nothing, since the search reads the files many times over."""
