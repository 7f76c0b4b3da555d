"""Findings about a design's weights, stages and replicates."""

from collections.abc import Callable

from .....errors import listing

_LONELY_EFFECTS = {
    "adjust": "is centred on the mean of all PSUs, which is conservative",
    "average": "gets the average variance of the other strata",
    "certainty": "adds no variance",
}


def _lonely_psu(subject: tuple[str, ...], stage: int, strata: str | None, rule: str) -> str:
    found = (
        f"Cluster {listing(subject)} has only one sampled unit at stage {stage}"
        if stage > 1
        else f"Stratum {listing(subject)} of '{strata}' has only one PSU"
    )
    if rule == "fail":
        return f"{found}, so its variance cannot be estimated."
    return f"{found}. Under `lonely_psu: {rule}` it {_LONELY_EFFECTS[rule]}."


WORDS: dict[str, str | Callable[..., str]] = {
    "calibrated-without-outcome": (
        "Rows without {subject} hold {share:.0%} of the calibrated weight, so totals are too small and the rest no "
        "longer meet the margins. Calibration uses every row that has a weight, whatever the `domain`. If those rows "
        "did not respond, put a `nonresponse` step before the calibration. If the question is not for them, nothing "
        "is wrong."
    ),
    "totals-of-scaled-weights": (
        "The weights in '{weight}' average {mean:.2g}, so {subject} is on the scale of the sample, and is no "
        "population total. Report shares, or calibrate the weights to the population's size."
    ),
    "lonely-psu": _lonely_psu,
    "no-weight": "No `design.weight` is given, so every row has the same weight.",
    "weight-from-fpc": "No `design.weight` is given, so each row's weight is 1 over its chance of selection by `fpc`.",
    "weights-like-probabilities": (
        "No weight in '{subject}' is above 1, as if they were inclusion probabilities. If they are, the "
        "estimates are wrong: derive 1 / {subject} and use that. Weights that were only rescaled are fine."
    ),
    "fpc-read-as-chances": (
        "`design.fpc` differs between the PSUs of a stratum, so it is read as each one's chance of selection, with "
        "Brewer's approximation. Set `pps: brewer` if that is meant."
    ),
    "unnamed-stage": (
        "The weights suggest that rows were sampled within the clusters, and `fpc` takes away variance that this "
        "stage adds. Name it too, as in `psu: [district, school]` with `fpc: [districts, schools]`."
    ),
    "random-replicates": (
        "{count} random {method} replicates put about {noise:.0%} noise on each standard error. "
        "The default jackknife has none."
    ),
    "replicate-spread": (
        "The replicate weights do not look like {method} replicates with scale {scale:.4g}: their spread "
        "suggests a scale near {suggested:.3g}. Standard errors may be wrong by a factor of "
        "{factor:.2f}. Check `method`, `rho` and `scale` against the survey's documentation."
    ),
    "replicates-scaled": (
        "'{subject}' has no replicate weights named after it, so the study's were scaled to it row by row. That is "
        "exact for a fixed multiple of the study's weight, and approximate for a weight that was adjusted by itself."
    ),
}
