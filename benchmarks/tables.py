"""Large tables, in CPU seconds beside each peer: python benchmarks/tables.py [cells | replicates | book | growth].

Every timing has a process of its own. The peer `svy` is timed if it is installed.
"""

import importlib.util
import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import yaml
from scipy.sparse import csr_array

LEVELS = {"sex": 2, "race": 5, "age": 6, "education": 4, "income": 5, "urban": 2}
FOUR = list(LEVELS)[:4]
DESIGN = {"weight": "w", "strata": "stratum"}
REPLICATED = {"weight": "w", "replicates": {"columns": "rep[0-9]+", "method": "sdr"}}


def simulated(rows: int, states: int, indicators: int, strata: int, years: int = 1) -> pd.DataFrame:
    """A simulated telephone survey, in which each respondent is a PSU and the strata lie within states."""
    rng = np.random.default_rng(1)
    stratum = rng.integers(strata, size=rows)
    columns: dict[str, Any] = {"w": rng.lognormal(5, 0.7, rows), "stratum": stratum, "state": stratum % states}
    columns["year"] = 2023 + rng.integers(years, size=rows)
    columns |= {name: rng.integers(count, size=rows) for name, count in LEVELS.items()}
    columns |= {f"y{k}": (rng.random(rows) < 0.1 + 0.02 * k) * 1.0 for k in range(indicators)}
    return pd.DataFrame(columns, copy=False)


def with_replicates(rows: int = 1_000_000) -> pd.DataFrame:
    frame, rng = simulated(rows, 800, 5, 800), np.random.default_rng(2)
    factors = np.array([1 - 0.5**0.5, 1, 1, 1 + 0.5**0.5])
    replicates = {f"rep{r}": frame["w"].to_numpy() * factors[rng.integers(4, size=rows)] for r in range(1, 81)}
    return pd.DataFrame(dict(frame) | replicates, copy=False)


def means(frame: pd.DataFrame) -> list[str]:
    return [f"mean({name})" for name in frame.columns if name[0] == "y" and name != "year"]


def by_describe(frame: pd.DataFrame, design: dict[str, Any], **keys: Any) -> Callable[[], Any]:
    from svybayes import describe

    return lambda: describe(frame, means(frame), design=design, **keys).estimates["se"]


def by_scipy(frame: pd.DataFrame) -> Callable[[], Any]:
    """The means and their standard errors alone, by sparse products."""

    def work() -> np.ndarray:
        y, w = np.ascontiguousarray(frame.filter(regex=r"y\d")), frame["w"].to_numpy()
        stratum, rows, found = frame["stratum"].to_numpy(), np.arange(len(w)), []
        sizes = np.bincount(stratum)
        for name in [None, *FOUR]:
            cell = frame["state"].to_numpy() * LEVELS.get(name or "", 1) + (frame[name].to_numpy() if name else 0)
            pair, pairs = pd.factorize(cell * len(sizes) + stratum)
            shares = w / np.bincount(cell, w)[cell]
            scores = shares[:, None] * (y - (csr_array((shares, (cell, rows))) @ y)[cell])
            sums, n = csr_array((np.ones(len(w)), (pair, rows))), sizes[np.asarray(pairs) % len(sizes)][:, None]
            parts = (sums @ scores**2 - (sums @ scores) ** 2 / n) * n / (n - 1)
            found.append(csr_array((np.ones(len(n)), (np.asarray(pairs) // len(sizes), np.arange(len(n))))) @ parts)
        return np.sqrt(np.concatenate(found))

    return work


def by_svy(frame: pd.DataFrame) -> Callable[[], Any]:
    svy, polars = importlib.import_module("svy"), importlib.import_module("polars")
    table = polars.from_pandas(frame)

    def work() -> list[float]:
        replicates = svy.RepWeights(method="SDR", prefix="rep", n_reps=80)
        sample = svy.Sample(table, svy.Design(wgt="w", rep_wgts=replicates))
        each = (
            sample.estimation.mean(f"y{k}", by="state", method="replication", variance_center="estimate")
            for k in range(5)
        )
        return [one.se for found in each for one in found.estimates]

    return work


WORK: dict[str, Callable[[], Callable[[], Any]]] = {
    "cells: SciPy": lambda: by_scipy(simulated(450_000, 50, 30, 2000)),
    "cells: describe": lambda: by_describe(simulated(450_000, 50, 30, 2000), DESIGN, by="state", breakdowns=FOUR),
    "replicates: svy": lambda: by_svy(with_replicates()),
    "replicates: describe": lambda: by_describe(with_replicates(), REPLICATED, by="state"),
    "growth: a tenth of the rows": lambda: by_describe(
        simulated(45_000, 50, 30, 2000), DESIGN, by="state", breakdowns=FOUR
    ),
    "growth: ten times the cells": lambda: by_describe(
        simulated(450_000, 500, 30, 2000), DESIGN, by="state", breakdowns=FOUR
    ),
}


def measure(name: str) -> None:
    warnings.simplefilter("ignore")
    work = WORK[name]()
    start = time.process_time()
    se = np.asarray(work(), dtype=float)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{name}: {seconds:.2f} s, {peak:.2f} GB; {se.size:,} standard errors that sum to {np.nansum(se):.8f}")


def command(title: str, frame: pd.DataFrame, design: dict[str, Any], **keys: Any) -> None:
    """The whole command on a Parquet file, from the start of Python."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        frame.to_parquet(folder / "data.parquet")
        study = {"name": "book", "data": {"files": ["data.parquet"]}, "design": design, "report": {"suppress": True}}
        study["analyses"] = [{"name": "book", "describe": means(frame), **keys}]
        (folder / "study.yaml").write_text(yaml.safe_dump(json.loads(json.dumps(study))))
        for verb in ("check", "run"):
            before = resource.getrusage(resource.RUSAGE_CHILDREN)
            call = [sys.executable, "-m", "svybayes", verb, "study.yaml"]
            subprocess.run(call, cwd=folder, check=True, capture_output=True)
            after = resource.getrusage(resource.RUSAGE_CHILDREN)
            print(f"{title}: {verb}: {sum(after[:2]) - sum(before[:2]):.1f} s", flush=True)
        files = [path for path in (folder / "out/book/latest").resolve().rglob("*") if path.is_file()]
        print(f"{title}: {sum(path.stat().st_size for path in files) / 1e6:.1f} MB published", flush=True)


def main(chosen: list[str]) -> None:
    for name in WORK:
        if name.partition(":")[0] in chosen and (not name.endswith("svy") or importlib.util.find_spec("svy")):
            subprocess.run([sys.executable, __file__, name], check=True)
    if "cells" in chosen:
        command("cells", simulated(450_000, 50, 30, 2000), DESIGN, by="state", breakdowns=FOUR)
    if "replicates" in chosen:
        command("replicates", with_replicates(), REPLICATED, by="state", store_draws=False)
    if "book" in chosen:
        keys = {"by": ["year", "state"], "breakdowns": list(LEVELS), "change": {"over": "year"}}
        command("book of 40,500 cells", simulated(60_000, 27, 30, 270, years=2), DESIGN, **keys)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in WORK:
        measure(sys.argv[1])
    else:
        main(sys.argv[1:] or ["cells", "replicates", "book", "growth"])
