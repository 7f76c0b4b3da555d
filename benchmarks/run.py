"""Measure svybayes and its peers side by side, and print Markdown tables. Use an otherwise idle machine.

Every fit runs in a new process: cold with an empty compilation cache, warm with the cache that the cold one filled.
"""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from workloads import REAL, TITLES

HERE = Path(__file__).parent
AGREEMENT = 0.25  # standard deviations between a peer's mean and ours
_SAMPLERS = ["nutpie, low rank", "nutpie, diagonal", "NumPyro, sequential", "NumPyro, parallel", "brms"]
_R = ["R survey, default", "R survey, unchecked"]
PEERS = {
    "nsduh": _SAMPLERS,
    "nhanes": _SAMPLERS,
    "mixed": ["NumPyro, sequential, centred", "NumPyro, parallel, centred", "NumPyro, parallel, non-centred"],
    "subgroups": ["NumPyro, parallel"],  # the faster setting on every other workload
    **dict.fromkeys(["logistic", "poisson", "linear", "describe"], _R),
}
EXACT = "svybayes, exact density"  # NUTS takes the rows' own gradient, and no polynomial's
PACKAGES = {"numpyro": "NumPyro", "nutpie": "nutpie", "survey": "R survey", "brms": "brms"}
PARTS = [*TITLES, "gradient", "replicates", "run"]
Result = dict[str, Any]


def measure(contender: str, workload: str, data_dir: Path, cache: Path) -> Result:
    print(f"{workload}: {contender}", file=sys.stderr)
    environment = os.environ | {"SVYBAYES_CACHE_DIR": str(cache / workload / contender)}
    command = [sys.executable, HERE / "contenders.py", contender, workload, data_dir]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if finished.returncode:
        raise SystemExit(f"{contender} failed on {workload}:\n{finished.stderr[-2000:]}")
    return json.loads(finished.stdout)


def installed(package: str) -> bool:
    if package not in ("survey", "brms"):
        return find_spec(package) is not None
    check = ["Rscript", "-e", f"quit(status = !requireNamespace('{package}'))"]
    return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True, check=False).returncode


def lead(ours: Result, peer: Result) -> float:
    """In effective draws a second, or in time alone over a point estimate."""
    return peer["seconds"] / ours["seconds"] * (ours["ess"] / peer["ess"] if peer["ess"] else 1)


def gap(ours: Result, peer: Result) -> float:
    """A sampler is compared with our draws as sampled, and R with our published estimates."""
    key = "sampled" if peer["ess"] else "estimates"
    own, other = np.array(ours[key]), np.array(peer[key])
    return float(np.max(np.abs(own[:, 0] - other[:, 0]) / other[:, 1]))


def contest(workload: str, peers: list[str], data_dir: Path, cache: Path) -> Iterator[list[str]]:
    """Each peer is shown at its best setting, with our lead over it."""
    names = [name for name in PEERS.get(workload, []) if name.split(", ")[0] in peers]
    own_names = ["svybayes", EXACT] if workload in REAL else ["svybayes"]
    cold = {name: measure(name, workload, data_dir, cache) for name in [*own_names, *names]}
    ranked = sorted(names, key=lambda name: -lead(cold["svybayes"], cold[name]))
    shown = [*own_names, *{name.split(", ")[0]: name for name in ranked}.values()]
    kept = [name for name in shown if name == "svybayes" or (workload in REAL and name != "brms")]
    warm = {name: measure(name, workload, data_dir, cache) for name in kept}
    for name in shown:
        result, apart = cold[name], "" if name == "svybayes" else gap(cold["svybayes"], cold[name])
        if apart and apart > AGREEMENT + 4 / np.sqrt(result["ess"] or np.inf):
            raise SystemExit(f"{name} and svybayes differ by {apart:.2f} standard deviations on {workload}.")
        cells = [TITLES[workload] if name == "svybayes" else "", name]
        for runs in (cold, warm):
            own = runs.get(name)
            rate = f"{own['ess'] / own['seconds']:,.0f}" if own and own["ess"] else ""
            leads = [lead(runs[one], own) for one in own_names] if own and name not in own_names else []
            ours = " and ".join(f"**{times:.1f}×**" for times in leads)
            cells += [f"{own['seconds']:.2f}" if own else "", rate, ours]
        compilations = str(result["compilations"] or "")
        yield [*cells, f"{result['megabytes']:,.0f}", compilations, f"{apart:.2f}" if apart != "" else ""]


def show(rows: Iterable[list[str]]) -> None:
    for number, row in enumerate(rows):
        print(f"| {' | '.join(row)} |", *(["|---" * len(row) + "|"] if number == 0 else []), sep="\n", flush=True)
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; all by default")
    parser.add_argument("--data-dir", type=Path, default=HERE.parents[1] / "shared" / "data", help="the survey files")
    parser.add_argument("--peers", nargs="*", choices=PACKAGES, default=list(PACKAGES))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    parts, data_dir = options.parts or PARTS, options.data_dir
    if not data_dir.is_dir():
        print(f"Skipping {' and '.join(REAL)}: no survey files in {data_dir}. Name them with --data-dir.\n")
    usable = [name for name in TITLES if data_dir.is_dir() or name not in REAL]
    present = [package for package in options.peers if installed(package)]
    if absent := [package for package in options.peers if package not in present]:
        print(f"Skipping {' and '.join(absent)}: not installed.\n")
    ours = ("jax", "blackjax", *(package for package in present if find_spec(package)))
    libraries = ", ".join(f"{name} {version(name)}" for name in ours)
    print(f"Python {platform.python_version()}, {libraries}, {os.cpu_count()} cores.\n")

    with tempfile.TemporaryDirectory() as cache:
        os.environ["SVYBAYES_CACHE_DIR"] = cache

        def contests() -> Iterator[list[str]]:
            timed = [cell for when in ("Cold", "Warm") for cell in (f"{when}, s", "ESS/s", "Our lead")]
            yield ["Workload", "Contender", *timed, "Peak MB", "Compilations", "Gap, sd"]
            for name in (name for name in usable if name in parts):
                yield from contest(name, [PACKAGES[package] for package in present], data_dir, Path(cache))

        if set(parts) & set(usable):
            show(contests())
        import internals  # only now: a child's peak memory starts from its parent's

        if "gradient" in parts:
            show(internals.gradient(data_dir, [name for name in ("nhanes", "logistic") if name in usable]))
        if "replicates" in parts:
            show(internals.replicates())
        if "run" in parts:
            show(internals.whole_run())


if __name__ == "__main__":
    main()
