"""The scripts that read an export and declare its design, in R, Stata and SAS.

Stata and SAS accept any set of replicates as a jackknife with its own multipliers, so one form serves every method.
"""

import textwrap
from collections.abc import Callable, Iterable

from ...data.weighting.chain import FINAL_WEIGHT
from .files import SAS_TABLE
from .table import AnalystsTable


def _numbers(values: Iterable[float], between: str, end_of_line: str = "") -> str:
    text = between.join(f"{value:.15g}" for value in values)
    return f"{end_of_line}\n    ".join(textwrap.wrap(text, 100, break_on_hyphens=False))


def _multipliers(table: AnalystsTable) -> list[float]:
    """Return each replicate's multiplier, or a single one if they are all equal."""
    each = [table.replicates["scale"] * own for own in table.replicates["rscales"]]
    return each[:1] if len(set(each)) == 1 else each


def _opening(table: AnalystsTable, mark: str, end: str = "") -> list[str]:
    """Return the script's opening comments. They quote no name as the data spell it, since that could end a comment."""
    notes = [f"{table.title}. Run this in the folder of the data file."]
    if table.imputation:
        notes.append(f"The data hold imputations. Analyse each value of {table.imputation}, and pool the results.")
    return [f"{mark} {note}{end}" for note in notes]


def _r(table: AnalystsTable, file: str, kind: str) -> str:
    read = f'read.csv("{file}", encoding = "UTF-8")' if kind == "csv" else f'haven::read_{kind}("{file}")'
    data = f"mitools::imputationList(split(data, data${table.imputation}))" if table.imputation else "data"
    each, count = _multipliers(table), table.replicates["count"]
    df = f"design$degf <- {table.df}"
    lines = [
        *_opening(table, "#"),
        "library(survey)",
        f"data <- as.data.frame({read})",
        "design <- svrepdesign(",
        f'  data = {data}, weights = ~{FINAL_WEIGHT}, repweights = "^replicate_[0-9]+$",',
        f'  type = "other", combined.weights = TRUE, mse = {str(table.replicates["mse"]).upper()}, scale = 1,',
        f"  rscales = c({_numbers(each, ', ')})" if len(each) > 1 else f"  rscales = rep({each[0]:.15g}, {count})",
        ")",
        f"design$designs <- lapply(design$designs, function(design) {{ {df}; design }})" if table.imputation else df,
    ]
    return "\n".join([*lines, ""])


def _stata(table: AnalystsTable, file: str, kind: str) -> str:
    read = {
        "dta": f'use "{file}", clear',
        "sav": f'import spss using "{file}", clear',
        "xpt": f'import sasxport8 "{file}", clear',
        "csv": f'import delimited using "{file}", clear case(preserve) asdouble bindquotes(strict) encoding("utf-8")',
    }[kind]
    mse = " mse" if table.replicates["mse"] else ""
    lines = [
        *_opening(table, "*"),
        read,
        f"svyset [pweight = {FINAL_WEIGHT}], vce(jackknife) dof({table.df}){mse} ///",
        f"    jkrweight(replicate_1-replicate_{table.replicates['count']}, ///",
        f"    multiplier({_numbers(_multipliers(table), ' ', ' ///')}))",
    ]
    return "\n".join([*lines, ""])


def _sas(table: AnalystsTable, file: str, kind: str) -> str:
    lines, name, each = _opening(table, "/*", " */"), SAS_TABLE.lower(), _multipliers(table)
    if kind == "xpt":
        lines.append(f"%xpt2loc(libref=work, filespec='{file}');")
    else:
        guessing = " guessingrows=max;" if kind == "csv" else ""
        lines.append(f"proc import datafile='{file}' out={name} dbms={kind} replace;{guessing} run;")
    if kind in ("xpt", "csv") and table.value_labels:
        lines.append("proc format;")
        for number, levels in enumerate(table.value_labels.values(), 1):
            texts = {code: " ".join(text.split()).replace("'", "''") for code, text in levels.items()}
            lines += [f"  value codes{number}f", *(f"    {code} = '{text}'" for code, text in texts.items()), "  ;"]
        formats = [f"  format {column} codes{number}f.;" for number, column in enumerate(table.value_labels, 1)]
        lines += ["run;", f"data {name};", f"  set {name};", *formats, "run;"]
    if not table.replicates["mse"]:
        lines.append("/* The run measured from the replicates' mean. SAS does not, so gets slightly larger errors. */")
    coefficients = f"({_numbers(each, ' ')})" if len(each) > 1 else f"{each[0]:.15g}"
    lines += [
        "/* Add a VAR statement. The other survey procedures take the same design. */",
        f"proc surveymeans data={name} varmethod=jackknife;",
        *([f"  by {table.imputation};"] if table.imputation else []),
        f"  weight {FINAL_WEIGHT};",
        f"  repweights replicate_1-replicate_{table.replicates['count']} / df={table.df} jkcoefs={coefficients};",
        "run;",
    ]
    return "\n".join([*lines, ""])


SCRIPTS: dict[str, Callable[[AnalystsTable, str, str], str]] = {"R": _r, "do": _stata, "sas": _sas}
