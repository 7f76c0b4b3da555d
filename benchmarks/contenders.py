"""Fit one workload with one contender in this process, and print what was measured as JSON.

The clock runs from the data frame to the draws. Imports and reading the files come before it, for every contender.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from workloads import PRIOR_SD, Workload, load

CHAINS, DRAWS = 4, 1000
compilations: list[str] = []


class Outcome(NamedTuple):
    """For each subgroup, over the global parameters."""

    draws: list[np.ndarray]  # as sampled, (chains, draws, parameters); none from a point estimate
    estimates: list[np.ndarray] | None = None  # design-based: (2, parameters), means and standard errors
    seconds: float | None = None  # where the contender keeps its own clock


Fitter = Callable[[Workload], Outcome]


def ours(exact: bool) -> Fitter:
    from svybayes import describe, fit

    def run(work: Workload) -> Outcome:
        keys: dict[str, Any] = {"design": work.design, "by": [work.by] if work.by else []}
        if work.family == "describe":
            results = describe(work.frame, [f"mean({term})" for term in work.terms], **keys).results
            return Outcome([], [result.estimates[["mean", "se"]].to_numpy().T for result in results])
        priors = dict.fromkeys(["Intercept", *work.terms], f"normal(0, {PRIOR_SD})")
        if work.group:  # NumPyro's density is the paper's
            priors[f"sd({work.group}:Intercept)"], keys["weighting"] = "exponential(1)", "double"
        results = fit(
            work.frame, work.formula, family=work.family, priors=priors, sampler={"surrogate": not exact}, **keys
        ).results
        # The adjusted draws are reordered, which would flatter their effective number.
        draws = [result.draws_unadjusted[..., : len(priors)] for result in results]
        return Outcome(draws, [result.estimates[["mean", "se"]].to_numpy()[: len(priors)].T for result in results])

    return run


def r_survey(setting: str) -> Fitter:
    """R keeps its own clock, from its data frame to the standard errors."""

    def run(work: Workload) -> Outcome:
        with tempfile.TemporaryDirectory() as folder:
            for name, column in work.frame.items():
                column.to_numpy(dtype=float).tofile(Path(folder, f"{name}.bin"))
            script = Path(__file__).with_name("survey.R")
            command = ["Rscript", script, folder, work.family, setting, *work.terms]
            seconds = float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
            found = pd.read_csv(Path(folder, "estimates.csv")).to_numpy()
        return Outcome([], list(found.T.reshape(2, len(work.terms) + (not work.by), -1).transpose(2, 0, 1)), seconds)

    return run


def nutpie_nuts(setting: str) -> Fitter:
    """Through PyMC and numba, with nutpie's default warm-up and no adjustment. PyTensor keeps the compiled code."""
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={os.environ['SVYBAYES_CACHE_DIR']}"
    nutpie, pm = (import_module(name) for name in ("nutpie", "pymc"))

    def run(work: Workload) -> Outcome:
        (rows,) = work.analysed()
        x, y, w = np.column_stack([np.ones(len(rows)), rows[work.terms]]), rows["y"].to_numpy(), rows["w"].to_numpy()
        with pm.Model() as model:
            eta = x @ pm.Normal("beta", 0, PRIOR_SD, shape=x.shape[1])
            pm.Potential("rows", pm.math.dot(w, y * eta - pm.math.log1pexp(eta)))
        options = {"draws": DRAWS, "chains": CHAINS, "seed": 1, "progress_bar": False, "save_warmup": False}
        options |= {"low_rank_modified_mass_matrix": True} if setting == "low rank" else {}
        return Outcome([nutpie.sample(nutpie.compile_pymc_model(model), **options).posterior["beta"].to_numpy()])

    return run


def numpyro_nuts(chain_method: str, centred: bool) -> Fitter:
    """NumPyro's default warm-up, a dense mass matrix over the global parameters, and no adjustment."""
    import jax
    import numpyro
    from numpyro import distributions
    from numpyro.infer import MCMC, NUTS

    numpyro.set_host_device_count(CHAINS if chain_method == "parallel" else 1)
    numpyro.enable_x64()
    jax.config.update("jax_compilation_cache_dir", os.environ["SVYBAYES_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)

    def model(x: Any, y: Any, w: Any, group: Any, group_weights: Any) -> None:
        beta: Any = numpyro.sample("beta", distributions.Normal(0, PRIOR_SD).expand([x.shape[1]]).to_event(1))
        eta = x @ beta
        if group is None:
            numpyro.factor("rows", w @ (y * eta - jax.nn.softplus(eta)))
            return
        # A normal density to the power w is a normal with variance / w, once the powers sum to the number of groups.
        scale: Any = numpyro.sample("sd", distributions.Exponential(1.0)) / group_weights**0.5
        effects: Any = numpyro.sample("u", distributions.Normal(0, scale if centred else 1 + 0 * scale).to_event(1))
        eta += (effects if centred else effects * scale)[group]
        numpyro.factor("rows", w @ (y * eta - jax.numpy.exp(eta)))

    def run(work: Workload) -> Outcome:
        kernel = NUTS(model, dense_mass=[("beta", "sd")] if work.group else True)  # pyright: ignore[reportArgumentType]
        options = {"num_chains": CHAINS, "chain_method": chain_method, "progress_bar": False, "jit_model_args": True}
        sampler, results = MCMC(kernel, num_warmup=1000, num_samples=DRAWS, **options), []
        for rows in work.analysed():
            x, w = np.column_stack([np.ones(len(rows)), rows[work.terms]]), rows["w"].to_numpy()
            group = rows[work.group].to_numpy() if work.group else None
            powers = None if group is None else np.bincount(group, w) / np.bincount(group)
            powers = None if powers is None else powers / powers.mean()
            sampler.run(jax.random.key(1), x, rows["y"].to_numpy(float), w, group, powers)
            draws = sampler.get_samples(group_by_chain=True)
            results.append(np.dstack([draws["beta"], *([draws["sd"]] if work.group else [])]))
        return Outcome(results)

    return run


def brms() -> Fitter:
    """R's start-up is on the clock; Stan compiles a model for every fit."""

    def run(work: Workload) -> Outcome:
        with tempfile.TemporaryDirectory() as folder:
            work.analysed()[0].loc[:, ["y", "w", *work.terms]].to_csv(Path(folder, "rows.csv"), index=False)
            script = Path(__file__).with_name("brms.R")
            subprocess.run(["Rscript", script, folder, str(PRIOR_SD)], check=True, stdout=sys.stderr)
            return Outcome([pd.read_csv(Path(folder, "draws.csv")).to_numpy().reshape(CHAINS, DRAWS, -1)])

    return run


def measure(contender: str, work: Workload) -> dict[str, Any]:
    name, *options = contender.split(", ")
    fitter = {
        "svybayes": lambda: ours(exact=bool(options)),
        "NumPyro": lambda: numpyro_nuts(options[0], "non-centred" not in options),
        "nutpie": lambda: nutpie_nuts(options[0]),
        "R survey": lambda: r_survey(options[0]),
        "brms": brms,
    }[name]()
    if name in ("svybayes", "NumPyro"):
        from jax import monitoring

        monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compilations.append(event))
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    draws, estimates, seconds = fitter(work)
    seconds = seconds or time.perf_counter() - start
    who = resource.RUSAGE_CHILDREN if name in ("R survey", "brms") else resource.RUSAGE_SELF
    peak = resource.getrusage(who).ru_maxrss

    from arviz_stats.base import array_stats  # pyright: ignore[reportPrivateImportUsage]

    sizes = [float(np.min(array_stats.ess(np.moveaxis(part, -1, 0), method="bulk"))) for part in draws]
    return {
        "seconds": seconds,
        "ess": min(sizes, default=None),
        "megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10),
        "compilations": sum("backend_compile" in event for event in compilations),
        "sampled": [[part.mean(axis=(0, 1)).tolist(), part.std(axis=(0, 1)).tolist()] for part in draws],
        "estimates": [part.tolist() for part in estimates or []],
    }


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], load(sys.argv[2], Path(sys.argv[3])))))
