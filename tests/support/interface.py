"""Every name that users' programs may rely on, one to a line. Run this file to add the new ones to the record."""

import dataclasses
import inspect
from pathlib import Path

from typer.main import get_command

import svybayes
from svybayes import results, study
from svybayes.cli import app
from svybayes.data.design.survey_design import DESIGN_COLUMNS
from svybayes.data.presets import PRESETS
from svybayes.flows.analysis import survey_analysis
from svybayes.models.contrasts.joint_region import JointRegion
from svybayes.models.families import FAMILIES
from svybayes.reports.summary import Summary
from svybayes.reports.words.findings import WORDS
from svybayes.results import CURVE_COLUMNS, ESTIMATE_COLUMNS
from svybayes.store.runs import Run
from svybayes.tasks.publish.stage import DRAW_COLUMNS
from svybayes.tasks.simulation.replicate import RECORD_COLUMNS
from svybayes.tasks.simulation.run import SCENARIOS
from svybayes.tasks.simulation.summary import SUMMARY_COLUMNS

RECORD = Path(__file__).parents[1] / "released" / "interface.txt"
RETURNED = (results.FitResult, results.Diagnostics, results.RowCounts, JointRegion, Summary)
INTERNAL = {"parts", "hypotheses"}  # what the stages pass on in a result, and no promise
TABLES = {
    "estimates": ESTIMATE_COLUMNS,
    "curves": CURVE_COLUMNS,
    "cells": results.CELL_COLUMNS,
    "draws": DRAW_COLUMNS,
    "design": DESIGN_COLUMNS,
    "replications": RECORD_COLUMNS,
    "summary": SUMMARY_COLUMNS,
} | {name: table.columns for name, table in results.TABLES.items()}


def interface():
    lines = {*python(), *commands(), *study_keys()}
    lines |= {f"flow {name}" for name in survey_analysis.parameters.properties}
    lines |= {f"column {table}.{name}" for table, columns in TABLES.items() for name in columns}
    named = {"family": FAMILIES, "survey": [preset.name for preset in PRESETS], "scenario": SCENARIOS}
    named |= {"finding": WORDS}  # a stored run has only the codes of its findings
    return lines | {f"{kind} {name}" for kind, names in named.items() for name in names}


def python():
    for kind in RETURNED:  # users read these, and never make them
        fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        names = {*fields, *vars(kind)} - INTERNAL
        yield from (f"result {kind.__name__}.{name}" for name in names if not name.startswith("_"))
    for name, thing in ({name: getattr(svybayes, name) for name in svybayes.__all__} | {"Run": Run}).items():
        yield f"python {name}"
        if inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
            yield from arguments(name, thing)
        ours = [base for base in getattr(thing, "__mro__", ()) if base.__module__.startswith("svybayes")]
        for member, value in (pair for base in ours for pair in vars(base).items()):
            if not member.startswith("_"):
                yield f"python {name}.{member}"
                yield from arguments(f"{name}.{member}", value) if inspect.isfunction(value) else ()


def arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        position = f" at {place}" if argument.kind is argument.POSITIONAL_OR_KEYWORD else ""
        yield f"python {name}({argument.name}{position})"


def commands():
    for name, command in get_command(app).commands.items():
        for parameter in command.params:
            spellings = [*parameter.opts, *([f"${parameter.envvar}"] if parameter.envvar else [])]
            yield from (f"command {name} {spelling}" for spelling in spellings)


def study_keys():
    schema = study.Study.model_json_schema()
    for section, described in (schema["$defs"] | {"Study": schema}).items():
        for key, rule in described["properties"].items():
            yield f"key {section}.{key}"
            for branch in rule.get("anyOf", [rule]):
                yield from (f"key {section}.{key}: {word}" for word in branch.get("enum", ()))


def recorded():
    return set(RECORD.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | interface())), encoding="utf-8")
