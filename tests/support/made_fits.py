"""Fit results and manifests made without sampling, for tests of what comes after a fit."""

import numpy as np
import pandas as pd

from svybayes.findings import method
from svybayes.reports.words.findings import say
from svybayes.results import CURVE_COLUMNS, ESTIMATE_COLUMNS, Diagnostics, FitResult, RowCounts, typed_table
from svybayes.study import Study

# name -> (kind, mean, se)
LOGISTIC = {
    "Intercept": ("coefficient", -1.0, 0.1),
    "age": ("coefficient", 0.5, 0.05),
    "C(race)[T.2]": ("coefficient", -0.1, 0.2),
}


def made_fit(analysis="model", parameters=LOGISTIC, *, subgroup=None, df=15, draws=200, problems=(), rows=None, **more):
    """The adjustment doubles each spread. `rows` overrides columns of the estimates."""
    kinds, means, ses = (np.array(column) for column in zip(*parameters.values(), strict=True))
    noise = np.random.default_rng(1).normal(size=(4, draws, len(parameters)))
    blank = 1 if df else np.nan
    estimates = pd.DataFrame(
        {
            "analysis": analysis,
            "subgroup": subgroup,
            "parameter": list(parameters),
            "mean": means,
            "median": means,
            "sd": ses * blank,
            "lower": means - 2 * ses * blank,
            "upper": means + 2 * ses * blank,
            "level": 0.95,
            "se": ses * blank,
            "sd_unadjusted": ses / 2,
            "deff": 4 * blank,
            "df": df,
            "n": 900,
            "rhat": 1.001,
            "ess_bulk": 700.0,
            "ess_tail": 600.0,
            "kind": kinds,
            "adjusted": kinds != "group-effect",
            "unreliable": None,
        }
        | (rows or {})
    )
    fields = {
        "estimates": typed(estimates, ESTIMATE_COLUMNS),
        "draws": means + ses * noise * blank,
        "draws_unadjusted": means + ses / 2 * noise,
        "curves": typed(pd.DataFrame(columns=list(CURVE_COLUMNS)), CURVE_COLUMNS),
        "diagnostics": Diagnostics("NUTS", 4, draws, 0, 1.001, 700.0, 600.0, 5.0, tuple(problems)),
        "rows": RowCounts(1000, 900, {"outside the domain": 70, "missing a variable": 30}),
        "seed": 7,
        "findings": (method("as-sampled"),),
        "methods": say(method("as-sampled")),
        "priors": {next(iter(parameters)): "normal(0, 2.5)"},
    }
    return FitResult(analysis=analysis, subgroup=subgroup, **fields | more)


def made_curve(analysis="model", name="s(age)", subgroup=None, y_label="log odds"):
    x = np.linspace(20, 80, 30)
    y = np.sin(x / 15)
    curve = {"analysis": analysis, "subgroup": subgroup, "curve": name, "x_label": "age", "y_label": y_label}
    bands = {"lower": y - 0.4, "upper": y + 0.4, "lower_unadjusted": y - 0.2, "upper_unadjusted": y + 0.2}
    return typed(pd.DataFrame(curve | {"x": x, "mean": y, "level": 0.95} | bands), CURVE_COLUMNS)


def typed(frame, columns):
    return typed_table(columns, dict(frame), len(frame))


def made_manifest(fits, analyses=None, sections=None, **more):
    """`analyses` maps a name to its keys in the study, and `sections` has the study's other keys."""
    specs = [
        {"name": name, "formula": "y ~ age + C(race)", "by": ["state"] if subgroup else []}
        | (analyses or {}).get(name, {})
        for name, subgroup in {fit.analysis: fit.subgroup for fit in fits}.items()
    ]
    study = Study.model_validate(
        {"name": "made", "data": {"files": ["a.csv"]}, "design": {"weight": "w"}, "analyses": specs} | (sections or {})
    )
    records = [
        {
            name: getattr(fit, name)
            for name in ("analysis", "subgroup", "warnings", "notes", "ratio", "details", "methods")
        }
        | {"rows": vars(fit.rows), "diagnostics": vars(fit.diagnostics)}
        | {"findings": [one.to_json() for one in fit.findings]}
        | {"passed": fit.diagnostics.passed, "problems": fit.diagnostics.problems}
        for fit in fits
    ]
    design = {"rows": 1000, "weighted_rows": 1000, "weight": "w", "strata": 15, "psus": 30, "df": 15}
    return {
        "run_id": "20300101T000000.000Z-abcd",
        "status": "complete" if all(record["passed"] for record in records) else "failed",
        "started": "2030-01-01T00:00:00+00:00",
        "notice": None,
        "warnings": [],
        "study": study.model_dump(mode="json"),
        "inputs": [{"name": "a.csv", "rows": 1000, "sha256": "0" * 64}],
        "data_notes": [],
        "labels": {},
        "value_labels": {},
        "design": design | {"variance": "Taylor linearisation", "weight_total": 2000.0},
        "versions": {"svybayes": "0"},
        "fits": records,
    } | more
