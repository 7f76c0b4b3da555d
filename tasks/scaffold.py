"""Write a first study, with comments, for a data file or a survey preset."""

import json
import os
import re
import tempfile
import textwrap
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath

from ..data.assembly.code_rules import suspect_codes
from ..data.formats.cells import is_text
from ..data.imputations.signs import numbering_column, plain_name, plausible_sets
from ..data.imputations.versions import versions
from ..data.presets import BY_NAME, recognise
from ..data.presets.base import Assessment, Preset
from ..data.presets.guessing import design_columns, replicate_method, replicate_sets
from ..data.presets.surveys.nhanes import FILES
from ..data.sources.files import DataFile, Finder
from ..data.sources.listing import is_pattern
from ..data.sources.stores import is_address
from ..data.sources.warehouse import Warehouse
from ..data.tables.table import series
from ..data.text.study_file import parse_study
from ..errors import InputError, suggestion
from ..study import File
from .design.stage import build_design
from .ingest.stage import ingest

_MOST_COLUMNS = 60
_NO_RESPONSE = re.compile(
    r"(id|num)\d?$|^id|^seq|wt|wgt|weight|psu|str|^verep|^jk|^yy?1$|^serial|^[hm]?v00|^panel", re.I
)
_DESIGN_TITLE = "design:  # guessed from the columns' names and labels: check each line against the codebook"
_DESIGN_HELP = {
    "weight": "the sampling weight; without one, every row counts the same",
    "strata": "PSUs nest in strata",
    "psu": "the first-stage cluster; without one, each row is its own",
    "fpc": "the stratum's population count, or its sampling fraction",
}
_TEMPLATE = """\
# `svybayes check` validates this study, and `svybayes run` fits and publishes it.
name: {name}

data:
  # Relative paths are looked up in --data-dir if it is given, else beside this file.
{data}
  # missing: {{COLUMN: [7, 9]}}  # codes that mean "no answer"

# derive:  # DuckDB expressions, in order; later ones see earlier ones
#   older: CAST(age >= 65 AS INTEGER)

{design}

sampler: {{chains: 4, draws: 1000, seed: 1}}
level: 0.95

analyses:
  - name: first
    formula: {formula}  # an example: put your own model here; C(x) is a categorical x
    family: gaussian  # bernoulli for a 0/1 response, poisson for a count
    # domain: age >= 20  # a subpopulation; never delete rows from the file to get one
"""


def scaffold(source: str, *, name: str | None = None, table: str | None = None) -> str:
    """The text of a study for `source`: a preset's name, or the path or address of data, perhaps with a `table`."""
    preset = BY_NAME.get(source.lower())
    if preset and not Path(source).is_file():
        data = f"survey: {preset.name}\n{preset.example}"
        text = _render(name or preset.name, data, _preset_design(preset), preset.example_formula)
    else:
        text = _for_file(source, name, table)
    parse_study(text, "the new study")
    return text


def _for_file(path: str, name: str | None, table: str | None) -> str:
    """The first candidate study whose design can be built.

    If there is none it is the likeliest, whose fault `svybayes check` will explain.
    """
    finder = Finder(Path())
    if not (is_address(path) or finder.local(path) or is_pattern(path) or (path and os.path.isdir(path))):  # noqa: PTH112
        raise InputError(
            f"'{path}' is neither a data file nor a preset.{suggestion(path, BY_NAME)} "
            f"The presets are {', '.join(BY_NAME)}."
        )
    source = finder.source(File(path=path, table=table))
    stem = re.sub(r"[^A-Za-z0-9]+", "-", Path(table or source.name).name.split(".")[0]).strip("-").lower()[:100]
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        file = DataFile(source, Warehouse(Path(folder)), cleanup, finder.progress, {})
        response, texts = _response(file), []
        for data, design, own in _candidates(file, path, response, finder):
            texts.append(_render(name or stem or "study", data, design, f"{own} ~ 1") + _column_list(file))
            if "tables:" in data or _works(texts[-1], own, Path(folder)):  # nothing is downloaded to find out
                return texts[-1]
    return texts[0]


def _candidates(file: DataFile, path: str, response: str, finder: Finder) -> Iterator[tuple[str, str, str]]:
    """Possible studies, likeliest first. Each is the lines under `data`, the design, and a variable to analyse."""
    table = file.source.options.table
    entry = f"{{path: {_quoted(path)}, table: {_quoted(table)}}}" if table else _quoted(path)
    files = f"files: [{entry}]  # further files are joined to the first on the key"
    sets = plausible_sets(file.columns)
    sets = {pattern: own for pattern, own in sets.items() if len(own) == len(next(iter(sets.values())))}
    plausible = next(map(plain_name, sets), response)
    variables = ", ".join(f"{_quoted(plain_name(pattern))}: {json.dumps(pattern)}" for pattern in sets)
    imputations = f"\nimputations: {{variables: {{{variables}}}}}  # plausible values" if sets else ""
    if column := numbering_column(file.columns, lambda one: series(file.peek([one]), one)):
        imputations, plausible = f"\nimputations: {{column: {_quoted(column)}}}  # stacked as rows", response
    if preset := recognise(file.columns):
        own = "" if isinstance(preset, Assessment) and not column else imputations
        yield f"survey: {preset.name}  # recognised by its columns\n{files}{own}", _preset_design(preset), plausible
    elif data := _nhanes_table(file, path, finder):
        yield (
            f"survey: nhanes  # recognised by its name\n{data}{imputations}",
            _preset_design(BY_NAME["nhanes"]),
            response,
        )
        summary = f"{{path: {_quoted(path)}, summarise: {{records: count(*)}}}}]  # it has several rows a person"
        long = data.removesuffix(f"{_quoted(path)}]") + summary
        yield f"survey: nhanes  # recognised by its name\n{long}", _preset_design(BY_NAME["nhanes"]), "records"
    data, design = f"{files}\n# key: COLUMN  # identifies a row{imputations}", _guessed_design(file)
    yield data, design, plausible
    yield data, f"{design}\n  lonely_psu: adjust  # some strata have a single PSU", plausible
    yield data, design.replace("\n  fpc:", "\n  # fpc:"), plausible  # it goes with strata or PSUs that were not found


def _nhanes_table(file: DataFile, path: str, finder: Finder) -> str | None:
    """The lines under `data` for a table of NHANES, which takes its design from the demographics; None for any other
    file.
    """
    table = re.fullmatch(r"(P_)?\w+?(_[B-JL])?\.XPT(\.GZ)?", PurePosixPath(file.source.name).name.upper())
    if not (table and file.has("SEQN")):
        return None
    pattern = f"{table[1] or ''}{{}}{table[2] or ''}"
    demographics = (str(PurePosixPath(path).parent / f"{pattern.format('DEMO')}.XPT{end}") for end in ("", ".gz"))
    if not is_address(path) and (beside := next(filter(finder.local, demographics), None)):
        return f"files: [{_quoted(beside)}, {_quoted(path)}]"
    cycle = next((cycle for cycle, own in FILES.items() if own == pattern), None)
    return cycle and f"cycles: [{cycle}]\ntables: [DEMO]  # downloaded from CDC\nfiles: [{_quoted(path)}]"


def _works(text: str, response: str, warehouse: Path) -> bool:
    try:
        data = ingest(parse_study(text, "the new study"), data_dir=Path(), warehouse_dir=warehouse, columns=[response])
        build_design(versions(data.frame, data.study.data.imputations)[0], data.study.design)
    except InputError:
        return False
    return True


def _response(file: DataFile) -> str:
    """A column that makes a fair first example: numbers that vary, best if complete and free of codes."""
    taken = set(design_columns(file.columns, file.labels).values())
    spellings = Counter(name.casefold() for name in file.columns)
    names = [
        name
        for name in file.columns
        if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII)
        and spellings[name.casefold()] == 1
        and name not in taken
        and not _NO_RESPONSE.search(name)
    ][:40]

    def merit(name: str) -> tuple[bool, ...]:
        values = series(frame, name)
        if is_text(values) or (distinct := values.nunique()) < 2:
            return ()
        counts_rows = distinct == len(values) and not (values % 1).any()
        return (
            not counts_rows,
            values.notna().mean() > 0.7,
            not suspect_codes(values, {}),
            distinct > 2,
            distinct > 12,
        )

    frame = file.peek(names)
    return max(names, key=merit, default="y")


def _render(name: str, data: str, design: str, formula: str) -> str:
    return _TEMPLATE.format(name=_quoted(name), data=textwrap.indent(data, "  "), design=design, formula=formula)


def _preset_design(preset: Preset) -> str:
    example = "# design:\n#   weight: COLUMN"
    return f"# The {preset.title} preset fills in the key and the design. To override a part:\n{example}"


def _guessed_design(file: DataFile) -> str:
    guesses, replicates = design_columns(file.columns, file.labels), []
    for stem, names in replicate_sets(file.columns, file.labels).items():
        pattern = _quoted(f"{stem}[0-9]+")
        for weight in dict.fromkeys(filter(None, [stem.rstrip("_"), f"{stem}0", guesses["weight"]])):
            values = file.peek([weight, *names]).select_dtypes("number").to_numpy(float)
            if values.shape[1] > len(names) and (method := replicate_method(values[:, 1:], values[:, 0])):
                settings = ", ".join(f"{key}: {value}" for key, value in (method | {"columns": pattern}).items())
                return (
                    f"{_DESIGN_TITLE}\n  weight: {_quoted(weight)}  # {_DESIGN_HELP['weight']}\n"
                    f"  replicates: {{{settings}}}  # the method is guessed from their spread"
                )
        replicates = [f"  # replicates: {{method: jackknife, columns: {pattern}}}  # or brr, fay, sdr, bootstrap"]
    lines = [
        f"  {f'{key}: {_quoted(column)}' if column else f'# {key}: COLUMN'}  # {_DESIGN_HELP[key]}"
        for key, column in guesses.items()
    ]
    return "\n".join([_DESIGN_TITLE, *lines, *replicates])


def _column_list(file: DataFile) -> str:
    names = file.columns
    lines = [f"{name}  {' '.join(file.labels.get(name, '').split())}".strip() for name in names[:_MOST_COLUMNS]]
    if len(names) > _MOST_COLUMNS:
        lines.append(f"and {len(names) - _MOST_COLUMNS:,} more")
    printable = ("".join(filter(str.isprintable, line))[:110] for line in lines)
    return "\n# The file's columns:\n" + "".join(f"#   {line}\n" for line in printable)


def _quoted(text: str) -> str:
    plain = re.fullmatch(r"[\w./][\w./-]*", text) and text.lower() != "null"
    return text if plain else json.dumps(text, ensure_ascii=False)
