"""Where svybayes's own time goes: a gradient, the adjustment, and a whole run."""

import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from workloads import Workload, load, simulated

from svybayes.models.numerics.compilation import compiled, on_device
from svybayes.models.regression.problem import Regression
from svybayes.study import Design, Study, parse
from svybayes.tasks.design.stage import build_design
from svybayes.tasks.fit.one_fit import adjust, fit_job, one_blas_thread, sample
from svybayes.tasks.plan.prepare import FitJob, prepare

Table = Iterator[list[str]]


def _job(work: Workload) -> FitJob:
    analysis = {"name": "a", "formula": work.formula, "family": work.family}
    study = parse(Study, {"name": "a", "data": {}, "design": work.design, "analyses": [analysis]}, "benchmark")
    return prepare(work.frame, build_design(work.frame, study.design), study, study.analyses[0])[0]


def gradient(data_dir: Path, names: list[str]) -> Table:
    """One pass is BLAS's matrix-vector product on one core, which reads the matrix once and does little else."""
    yield ["Model matrix", "Gradient, µs", "One pass, µs", "Ratio"]

    @compiled
    def repeat(target: Any, times: Any) -> Any:
        def step(_: int, state: Any) -> Any:
            value, slope = jax.value_and_grad(target.log_density)(state[0])
            return state[0] + 1e-12 * slope, state[1] + value

        return jax.lax.fori_loop(0, times, step, (np.zeros(target.space.size), 0.0))

    for name in names:
        job = _job(load(name, data_dir))
        assert isinstance(job.problem, Regression)
        target = on_device(job.problem.cheapest(job.problem.target(job.padded_rows)))
        x = np.ascontiguousarray(job.problem.columns.fixed.T)
        times = 10**8 // x.size
        ours = min(timeit.repeat(lambda t=target, n=times: repeat(t, np.int64(n)), number=1)) / times
        with one_blas_thread():
            floor = min(timeit.repeat(lambda x=x: np.ones(len(x)) @ x, number=times)) / times
        yield [f"{x.shape[1]:,} × {len(x)}", f"{ours * 1e6:,.0f}", f"{floor * 1e6:,.0f}", f"{ours / floor:.1f}"]


def replicates() -> Table:
    """45,000 rows that do not merge, 20 terms, and 100 published replicates."""
    work = simulated(45_000, 20, psus=100)
    built = build_design(work.frame, Design(**work.design, replicates={"method": "bootstrap", "count": 100}))  # pyright: ignore[reportArgumentType]
    frame = pd.concat(
        [work.frame, pd.DataFrame(built.replicates.weights(), columns=[f"r{r + 1}" for r in range(100)])], axis=1
    )
    work = Workload(
        frame, work.terms, design={"weight": "w", "replicates": {"method": "bootstrap", "columns": r"r\d+"}}
    )
    start = time.perf_counter()
    job = _job(work)
    prepared = time.perf_counter() - start
    fit_job(job)
    seconds = fit_job(job).seconds
    chains = sample(job)
    tracemalloc.start()
    adjust(job, chains)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    whole = prepared + sum(seconds.values())
    yield ["Warm fit, s", "Adjustment, s", "Share", "Its peak memory, MB", "Rows × replicates × parameters, MB"]
    figures = [f"{whole:.2f}", f"{seconds['adjust']:.2f}", f"{seconds['adjust'] / whole:.1%}"]
    yield [*figures, f"{peak / 1e6:.0f}", f"{len(frame) * 100 * 20 * 8 / 1e6:.0f}"]


def whole_run() -> Table:
    """The demo's study, with compiled code kept. "Outside" is start-up, imports, the server and publishing."""
    from svybayes.data.simulated.demo import write_demo
    from svybayes.flows.server import own_server

    yield ["`svybayes run`", "Wall, s", "Ingest", "Design and checks", "Fits", "Outside the stages"]
    with tempfile.TemporaryDirectory() as folder:
        study = write_demo(Path(folder, "data")).study_file
        alone = {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"}

        def run(title: str, environment: dict[str, str], *options: str) -> list[str]:
            start = time.perf_counter()
            command = [sys.executable, "-m", "svybayes", "run", study, "--out", Path(folder, "out"), *options]
            subprocess.run(command, env=environment, check=True, capture_output=True)
            wall = time.perf_counter() - start
            stages = json.loads(next(Path(folder, "out").glob("*/latest/manifest.json")).read_text())["timings"]
            parts = [stages["ingest"], stages["design"] + stages["prepare"], stages["fit"]]
            return [title, *(f"{seconds:.1f}" for seconds in (wall, *parts, wall - sum(parts)))]

        run("", alone, "--no-prefect")
        yield run("`--no-prefect`", alone, "--no-prefect", "--force")
        yield run("`--no-prefect`, nothing new", alone, "--no-prefect")
        alone["PREFECT_HOME"] = str(Path(folder, "prefect"))
        yield run("Temporary server, first time", alone, "--force")
        yield run("Temporary server", alone, "--force")
        with own_server("127.0.0.1", 0, temporary=True) as (address, _):
            yield run("Running server", alone | {"PREFECT_API_URL": f"{address}/api"}, "--force")
