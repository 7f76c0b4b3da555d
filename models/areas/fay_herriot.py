"""`method: fay-herriot`: a regression of the areas' direct estimates, with independent or BYM2 effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import expit, logit

from ...errors import InputError, listing
from ...findings import Finding, method
from ...study import Sampler
from ..adjustment.fitted import key_of
from ..estimates.estimate import Draws
from ..families import Outcome
from ..families.continuous import Gaussian
from ..formulas.model_matrix import INTERCEPT
from ..formulas.parsing import Formula
from ..mixed.effects.shared_errors import SharedErrors
from ..numerics.grouped import total
from ..priors.covariance import away_from_zero
from ..priors.distributions import DISTRIBUTIONS, Prior
from ..priors.parameters import Scalar, Space, with_priors
from ..problem import About, Adjustment, Chains, Inputs, Posterior, Problem
from ..regression.predictors.coefficients import coefficient_facts
from ..regression.predictors.predictor import Predictor
from .direct import Direct, Microdata
from .latent import Given, Model
from .neighbours import Graph, neighbour_pairs
from .publishing import AreaOutputs
from .quadrature import Batch, Evidence, draw_variances

# Penalised-complexity priors: P(sd > LARGE_SD) = 0.01, and P(share < 1/2) = 2/3.
LARGE_SD, LARGE_SD_OF_MEANS = 1.0, 3.0  # in logits; in standard deviations of the direct estimates
SHARE_PRIOR = "penalised complexity, P(phi < 0.5) = 2/3 (default)"
# With fewer rows in a typical area, the data cannot overcome that prior's pull towards zero, and intervals run short.
_THIN_AREA = 50


@dataclass(frozen=True)
class FayHerriot(Problem):
    about: About
    outputs: AreaOutputs
    x: np.ndarray  # (areas, coefficients)
    scalars: list[Scalar]  # the coefficients, the standard deviation and, with neighbours, the spatial share
    pairs: np.ndarray | None
    scale: float

    @property
    def rows(self) -> int:
        return len(self.x)

    def sample(self, settings: Sampler, padded_rows: int) -> Chains[list[Batch]]:
        """Draw the variance parameters. Given those, the rest of the posterior is normal."""
        (sd, *share), graph = self.scalars[self.x.shape[1] :], self._model.graph
        of_share = partial(_log_masses, share[0].prior if share else Prior("flat"))
        if graph is not None and share[0].default:
            of_share = partial(_share_masses, graph)
        priors = partial(_log_masses, sd.prior), of_share
        bounds = np.array([sd.bounds, share[0].bounds if share else (0, 0)], dtype=float)
        count, rng = settings.chains * settings.draws, np.random.default_rng([settings.seed, self.outputs.stream])
        batches = draw_variances(self._model, self._evidence, priors, bounds, 2 * self.scale, count, rng)
        positions = np.empty((count, 1 + len(share)))
        for batch in batches:
            positions[batch.places] = batch.variances[: 1 + len(share)]
        return Chains(positions.reshape(settings.chains, settings.draws, -1), 0, 0.0, "quadrature", batches)

    def posterior(self, chains: Chains[list[Batch]], adjustment: Adjustment) -> Posterior:
        errors = self._shared.draws(adjustment) if self._shared else (None,)
        versions = self._drawn(chains, errors, adjustment.own_seed)
        parameters, areas = (Draws(own[0], own[0], own[-1]) for own in zip(*versions, strict=True))
        own = Posterior(
            [adjustment.sampled([*map(key_of, self.scalars)], parameters)],
            adjustment=method("design-in-direct-estimates"),
            details={"draws": "joint" if self._shared else "independent"},
        )
        return self.outputs.added_to(own, areas, adjustment, joint=self._shared is not None)

    def _drawn(
        self, chains: Chains[list[Batch]], errors: Sequence[np.ndarray | None], seed: int
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """The parameters and the areas' values for each version of the sampling errors, with the same other noise."""
        shape, variances = chains.positions.shape[:2], chains.positions.reshape(-1, chains.positions.shape[-1])
        areas, coefficients = (np.empty((len(errors), len(variances), width)) for width in self.x.shape)
        rngs = [np.random.default_rng([seed, self.outputs.stream, 18]) for _ in errors]
        for places, seen, precision, point in chains.state:
            given = Given(self._model, seen, precision, *point)
            for k, own in enumerate(errors):
                drawn = given.draws(len(places), rngs[k], None if own is None else own[:, places])
                coefficients[k, places], areas[k, places] = (part.T for part in drawn)
        if self.outputs.proportion:
            for own, rng in zip(areas, rngs, strict=True):
                own[:] = _shares(expit(own), self._evidence, self.outputs.counted, rng)
        each = zip(coefficients, areas, strict=True)
        return [(np.hstack([own, variances]).reshape(*shape, -1), values.reshape(*shape, -1)) for own, values in each]

    @cached_property
    def _model(self) -> Model:
        coefficients, sample = self.scalars[: self.x.shape[1]], self.outputs.sample
        graph = None if self.pairs is None else Graph.of(self.pairs, len(self.x))
        lines = Space.of(coefficients).prior_map
        means, scales = np.array([scalar.prior.arguments or (0, np.inf) for scalar in coefficients]).T
        psu = sample.lone_psus(self.outputs.direct) if isinstance(sample, Microdata) else None
        return Model(self.x, lines.T / scales**2 @ lines, lines.T @ (means / scales**2), self._straying(), graph, psu)

    @cached_property
    def _shared(self) -> SharedErrors | None:
        sample, direct = self.outputs.sample, self.outputs.direct
        if not isinstance(sample, Microdata):
            return None
        precision = _evidence(direct, sample.proportion, self.outputs.counted, self.outputs.observed).precision
        return sample.shared_errors(direct, self.x * np.sqrt(precision * ~self.outputs.observed)[:, None])

    @cached_property
    def _evidence(self) -> Evidence:
        direct, apart = self.outputs.direct, self._shared.apart if self._shared else 1.0
        effective = None if direct.effective is None else direct.effective / apart
        direct = replace(direct, smoothed=direct.smoothed * apart, effective=effective)
        return _evidence(direct, self.outputs.proportion, self.outputs.counted, self.outputs.observed)

    def _straying(self) -> np.ndarray:
        """The variance of the mean of an area's own N units about its expectation."""
        if self.outputs.counted is None or self.outputs.proportion:
            return np.zeros(len(self.x))
        return self.outputs.direct.unit_variance / self.outputs.counted


def _shares(chances: np.ndarray, evidence: Evidence, units: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """Each area's share of events: those that were seen, and a binomial count among its other units.

    A small area's share can therefore be exactly 0.
    """
    if units is None:
        return chances
    rest = np.maximum(units - evidence.trials, 0)
    whole = np.clip(np.round(rest), 1, 1e15).astype(np.int64)
    return np.clip((evidence.successes + rest * (rng.binomial(whole, chances) / whole)) / units, 0, 1)


def _evidence(direct: Direct, proportion: bool, units: np.ndarray | None, observed: np.ndarray) -> Evidence:
    sampled, none = direct.sampled, np.zeros(len(direct.estimate))
    estimate, precision = np.nan_to_num(direct.estimate), np.where(sampled, 1 / direct.smoothed, 0)
    df = np.where(sampled, direct.df, np.inf)
    if not proportion:
        return Evidence(estimate, precision, df, none, none)
    assert direct.effective is not None
    trials = np.nan_to_num(direct.effective)
    if units is not None:  # Even a census says no more of an area's chance than its N units can.
        trials = trials / (1 + trials / units)
    trials = np.where(observed, direct.rows, trials)
    start = np.where(trials > 0, (trials * estimate + 0.5) / (trials + 1), np.where(sampled, estimate, 0.5))
    unit = start * (1 - start)
    return Evidence(
        logit(start), np.where(trials > 0, trials * unit, precision * unit**2), df, trials, trials * estimate
    )


def _log_masses(prior: Prior, edges: np.ndarray) -> np.ndarray:
    """A prior's log mass between `edges`, up to a constant.

    The cells are equally wide, and so narrow that a few points in each will do.
    """
    points = edges[:-1] + np.diff(edges) * (np.arange(8)[:, None] + 0.5) / 8
    return np.logaddexp.reduce(DISTRIBUTIONS[prior.distribution].log_density(points, *prior.arguments), axis=0)


def _share_masses(graph: Graph, edges: np.ndarray) -> np.ndarray:
    above = np.exp(-np.log(3) * np.array([graph.distance(edge) for edge in edges]) / graph.distance(0.5))
    return np.log(np.maximum(-np.diff(above), 1e-300))


def build_fay_herriot(inputs: Inputs, formula: Formula, outputs: AreaOutputs) -> FayHerriot:
    analysis, keys, population, direct = inputs.analysis, outputs.keys, outputs.population, outputs.direct
    sampled, proportion = direct.sampled, outputs.proportion
    covariates = population.covariates(formula.fixed.columns, formula)
    table = Inputs(analysis, covariates, np.maximum(population.counts, 1e-300))
    predictor = Predictor.of(formula, (), Gaussian("identity"), table, weighted=True)
    shares = population.counts / np.bincount(population.area, population.counts)[population.area]
    x = total(predictor.columns(covariates, original=True).fixed.T * shares, population.area, len(sampled)).T
    if not 0 < x.shape[1] <= sampled.sum() - 2:
        raise InputError(
            f"the model has {x.shape[1]} coefficients for {sampled.sum()} sampled areas. It needs at least one, and "
            "two areas more than that. Use fewer covariates, or more areas."
        )
    if unseen := [name for name, column in zip(predictor.names, x[sampled].T, strict=True) if not column.any()]:
        raise InputError(
            f"only areas without a sample have {listing(unseen)}, so the model cannot estimate that. Merge the level "
            "with another in the population table."
        )
    if isinstance(outputs.sample, Microdata) and x.shape[1] > 1:
        outputs = replace(outputs, sample=replace(outputs.sample, covariates=x))
    estimates = direct.estimate[sampled]
    if np.ptp(estimates) == 0:
        raise InputError(f"every area's direct estimate is {estimates[0]:g}, so there is nothing to model.")
    scale = 1.0 if proportion else float(estimates.std())
    location = float(logit(estimates.mean()) if proportion else estimates.mean())
    scalars, _ = predictor.coefficients(x[sampled], np.ones(len(estimates)), Outcome(x, [location], scale), proportion)

    pairs = None if keys.neighbours is None else neighbour_pairs(keys, population)
    rate = -np.log(0.01) / (LARGE_SD if proportion else LARGE_SD_OF_MEANS * scale)
    rows = np.median(direct.rows[sampled])  # 0 if the direct estimates came ready-made
    thin = pairs is not None and 0 < rows < _THIN_AREA
    prior = away_from_zero(scale) if pairs is None or thin else Prior("exponential", (rate,))
    scalars.append(Scalar(f"sd({keys.by}:Intercept)", "group-scale", prior, scale, lower=0.0))
    if pairs is not None:
        scalars.append(Scalar(f"phi({keys.by})", "group-scale", Prior("flat"), 0.5, lower=0.0, upper=1.0))
        outputs = replace(outputs, islands=np.bincount(pairs.ravel(), minlength=len(x)) == 0)
    scalars = with_priors(scalars, analysis.priors)
    for scalar in scalars[: x.shape[1]]:
        if scalar.prior.distribution not in ("normal", "flat") or np.isfinite(scalar.bounds).any():
            raise InputError(
                f"priors.{scalar.name}: with fay-herriot, a coefficient's prior is normal or flat, unbounded."
            )
    priors = {scalar.name: scalar.describe_prior() for scalar in scalars}
    if pairs is not None and scalars[-1].default:
        priors[scalars[-1].name] = SHARE_PRIOR
    scales = zip(scalars[x.shape[1] :], ("sd", "phi"), strict=False)
    facts = {one.name: {"role": role, "group": [keys.by], "terms": [INTERCEPT]} for one, role in scales}
    methods, ratio = _methods(analysis.formula, outputs, pairs is not None), "odds ratio" if proportion else None
    if thin and scalars[-2].default:
        methods += (method("thin-spatial-prior", rows=rows),)
    about = About(methods, priors, ratio, details={"parameters": coefficient_facts(predictor, ("",)) | facts})
    return FayHerriot(about, outputs, x, scalars, pairs, scale)


def _methods(formula: str, outputs: AreaOutputs, spatial: bool) -> tuple[Finding, ...]:
    model = method("fay-herriot", outputs.keys.by, formula=formula.strip(), logit=outputs.proportion, spatial=spatial)
    if outputs.keys.se is not None:
        return model, method("known-errors", outputs.keys.se)
    found = model, method("smoothed-variances")
    return (*found, method("effective-counts")) if outputs.proportion else found
