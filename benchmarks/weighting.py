"""Weighting steps, in CPU seconds: python benchmarks/weighting.py [totals | chain | command | r] [ROWS].

`totals` rakes to ever more totals. The others do nonresponse, raking and trimming in 100 published replicates: from a
data frame, through the command, and in R's survey.
"""

import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import yaml

LEVELS = {"sex": 2, "age": 6, "region": 9, "education": 4}


def simulated(rows: int, replicates: int = 100) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    columns: dict[str, Any] = {name: rng.integers(count, size=rows) for name, count in LEVELS.items()}
    columns |= {"w": rng.lognormal(5.5, 0.6, rows).round(2), "class": columns["region"] * 2 + columns["sex"]}
    columns["responded"] = (rng.random(rows) < 0.5 + 0.04 * columns["age"] + 0.02 * columns["region"]) * 1
    columns["y"] = rng.normal(columns["age"] + 0.3 * columns["region"])
    factors = np.array([1 - 0.5**0.5, 1, 1, 1 + 0.5**0.5])
    columns |= {f"rep{r + 1}": (columns["w"] * rng.choice(factors, rows)).round(2) for r in range(replicates)}
    return pd.DataFrame(columns, copy=False)


def raking(frame: pd.DataFrame, names: list[str]) -> dict[str, Any]:
    totals = {name: dict(enumerate((1.1 * np.bincount(frame[name], frame["w"])).tolist())) for name in names}
    return {"calibrate": {"method": "raking", "totals": totals}}


def chain_design(frame: pd.DataFrame) -> dict[str, Any]:
    steps = [{"nonresponse": {"responded": "responded = 1", "by": ["class"]}}, raking(frame, list(LEVELS))]
    replicates = {"columns": "rep[0-9]+", "method": "sdr"}
    return {"weight": "w", "replicates": replicates, "steps": [*steps, {"trim": {"cap": 2500}}]}


def described(frame: pd.DataFrame, design: dict[str, Any]) -> str:
    from svybayes import describe

    start = time.process_time()
    row = describe(frame, ["mean(y)"], design=design).estimates.iloc[0]
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"{seconds:.2f} s, peak {peak:,.0f} MB; mean {row['mean']:.6f}, SE {row['se']:.6f}"


def totals(rows: int = 100_000) -> None:
    """Two margins with half of the totals each, in 200 PSUs. The weights, and then their 200 jackknife replicates."""
    from svybayes.study import Design, parse
    from svybayes.tasks.design.stage import build_design

    frame, rng = simulated(rows, 0).assign(psu=np.arange(rows) % 200), np.random.default_rng(2)
    described(frame.head(1000), {"weight": "w"})  # the imports
    for count in (50, 200, 500, 1000, 2000):
        frame = frame.assign(**{name: rng.integers(count // 2, size=rows) for name in "ab"})
        design = {"weight": "w", "psu": "psu", "steps": [raking(frame, ["a", "b"])]}
        found, start = described(frame.query("responded == 1"), design), time.process_time()
        build_design(frame.query("responded == 1"), parse(Design, design, "design")).with_replicates()
        print(f"{count:,} totals: {found}; the replicate weights {time.process_time() - start:.2f} s")


def chain(rows: int = 450_000) -> None:
    frame = simulated(rows)
    described(frame.head(5000), chain_design(frame.head(5000)))  # the imports
    print(described(frame, chain_design(frame)))


def command(rows: int = 450_000) -> None:
    with TemporaryDirectory() as folder:
        (frame := simulated(rows)).to_parquet(Path(folder, "d.parquet"))
        study = {"name": "chain", "data": {"files": ["d.parquet"]}, "design": chain_design(frame)}
        Path(folder, "s.yaml").write_text(
            yaml.safe_dump(study | {"analyses": [{"name": "a", "describe": ["mean(y)"]}]})
        )
        del frame
        line = [sys.executable, "-m", "svybayes", "run", "s.yaml", "--no-prefect", "--time-limit", "5m"]
        subprocess.run(line, cwd=folder, check=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{used.ru_utime + used.ru_stime:.1f} s, peak {used.ru_maxrss / 1024:,.0f} MB")


def r(rows: int = 450_000) -> None:
    import pyarrow as pa
    from pyarrow.csv import write_csv

    with TemporaryDirectory() as folder:
        write_csv(pa.Table.from_pandas(simulated(rows)), path := str(Path(folder, "d.csv")))
        for way in ("calibrate", "rake"):
            line = ["Rscript", str(Path(__file__).with_suffix(".R")), path, way]
            seconds, mean, se = map(float, subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout.split())
            print(f"R, by {way}: {seconds:.1f} s; mean {mean:.6f}, SE {se:.6f}")


if __name__ == "__main__":
    {part.__name__: part for part in (totals, chain, command, r)}[(*sys.argv[1:], "chain")[0]](*map(int, sys.argv[2:]))
