"""An earlier posterior, raised to a power, as the joint prior of the parameters that two models share.

This is the power prior of Ibrahim and Chen (2000), with the earlier posterior taken to be normal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ....errors import InputError, label, listing, suggestion
from ....findings import method, note, warning
from ....study.keys.priors import Borrow, Earlier
from ...numerics.matrix_roots import triangular_root
from ...priors.distributions import normal
from ...priors.parameters import Scalar, folded
from ...problem import Inputs
from ..problem import Regression
from .earlier import EarlierFit, EarlierModel, event_of, sample_mark
from .meanings import changed_meanings, check_same_response, terms_of

_SINGULAR = 1e-7  # a parameter's spread given the others, over its own


def with_borrowed_priors(regression: Regression, inputs: Inputs) -> Regression:
    """Give a regression the priors that it borrows, if any.

    Every regression also gets the mark of its sample, since a later one may borrow from it.
    """
    mark = {"sample": {"mark": sample_mark(regression.model.outcome.y[0], inputs.survey_weights)}}
    regression = replace(regression, about=replace(regression.about, details={**regression.about.details, **mark}))
    if (borrow := inputs.analysis.borrow) is None:
        return regression
    try:
        return _borrowed(regression, inputs, borrow)
    except InputError as error:
        raise InputError(f"borrow: {error}") from None


def _borrowed(regression: Regression, inputs: Inputs, borrow: Borrow) -> Regression:
    assert isinstance(borrow.run, Earlier)
    earlier: EarlierModel = borrow.run.content
    about, analysis = regression.about, inputs.analysis
    fit = _same_subgroup(earlier, {name: label(inputs.frame[name].iloc[0]) for name in analysis.by})
    event = event_of([*regression.model.outcome.notes, *regression.model.outcome.warnings])
    check_same_response(earlier.spec, analysis, fit, event, regression.model.outcome.means)
    if fit is None:
        return replace(regression, about=replace(about, warnings=(*about.warnings, warning("nothing-to-borrow"))))
    if any(own.details.get("sample") == about.details["sample"] for own in earlier.fits):
        raise InputError(
            "the earlier fit was made from these same rows, which would count twice. Borrow from another sample."
        )
    kinds = {scalar.name: scalar.kind for scalar in regression.scalars}
    differ = sorted(terms_of(kinds) ^ terms_of(dict(zip(fit.names, fit.kinds, strict=True))))
    shared = _shared(regression.scalars, fit, borrow.parameters, spreads=not differ)
    recipe, facts = regression.requests.details.get("model", {}), about.details["parameters"]
    for name, why in changed_meanings(list(kinds), facts, recipe, fit).items():
        if name in shared:
            raise InputError(f"'{name}' meant something else in the earlier model: {why}")

    places = list(shared.values())
    mean, root = fit.mean[places], fit.root[:, places] / np.sqrt(borrow.weight)
    scalars = _jointly_normal(regression.scalars, list(shared), mean, root, fit.df)
    spreads = np.linalg.norm(root, axis=0)
    jointly = ", jointly with the others" if len(shared) > 1 else ""
    priors = {name: f"{normal(m, s)}{jointly} (borrowed)" for name, m, s in zip(shared, mean, spreads, strict=True)}
    warnings = list(earlier.doubts)
    if differ and not borrow.parameters:
        warnings.append(warning("borrowed-terms-differ", differ))
    if skewed := [name for name, j in shared.items() if fit.names[j] in fit.skewed]:
        warnings.append(warning("borrowed-skewed", skewed))
    if 2 * len(shared) > fit.df:
        warnings.append(warning("borrowed-on-few-df", count=len(shared), df=fit.df))
    if redefined := [name for name in inputs.frame.columns if name.casefold() in earlier.redefined]:
        warnings.append(warning("borrowed-redefined", redefined))
    if earlier.spec.get("method") == "unweighted" and analysis.method != "unweighted":
        warnings.append(warning("borrowed-unweighted"))
    if left := [name for name in kinds if name not in shared]:
        warnings.append(note("not-borrowed", left))
    source = {**borrow.run.source, "weight": borrow.weight}
    about = replace(
        about,
        methods=(*about.methods, method("borrowed", shared, whole=not left, **source)),
        priors={**about.priors, **priors},
        warnings=(*about.warnings, *warnings),
        details={**about.details, "borrowed": source | {"sha256": borrow.run.sha256, "parameters": list(shared)}},
    )
    return replace(regression, about=about, scalars=scalars)


def _same_subgroup(earlier: EarlierModel, levels: Mapping[str, str]) -> EarlierFit | None:
    ours, before = {name.casefold(): level for name, level in levels.items()}, earlier.spec.get("by") or []
    if set(ours) != {name.casefold() for name in before}:
        raise InputError(
            f"the earlier analysis is by {listing(before) or 'no subgroups'}, and this one by "
            f"{listing(levels) or 'no subgroups'}. Each subgroup borrows from its own, so give both the same `by`."
        )
    return next((fit for fit in earlier.fits if {k.casefold(): v for k, v in fit.levels.items()} == ours), None)


def _shared(scalars: Sequence[Scalar], fit: EarlierFit, asked: Sequence[str], spreads: bool) -> dict[str, int]:
    """The parameters to borrow, with their places in the earlier fit.

    Residual and group spreads depend on the terms, so they are borrowed only if `spreads` is true or they are asked for
    by name.
    """
    places = {folded(name): j for j, name in enumerate(fit.names)} | {name: j for j, name in enumerate(fit.names)}
    found = {
        scalar.name: place
        for scalar in scalars
        if (place := places.get(scalar.name, places.get(folded(scalar.name)))) is not None
        and scalar.default
        and scalar.settable
        and (asked or spreads or scalar.kind not in ("auxiliary", "group-scale"))
    }
    if not found:
        raise InputError(f"the models share no parameter without a stated prior. The earlier has {listing(fit.names)}.")
    wanted = {folded(name): name for name in asked}
    if lacking := wanted.keys() - set(map(folded, found)):
        name = wanted[min(lacking)]
        raise InputError(
            f"'{name}' under `parameters` is not in both models, or has a stated prior.{suggestion(name, found)} "
            f"These can be borrowed: {listing(found, 12)}."
        )
    return {name: place for name, place in found.items() if not asked or folded(name) in wanted}


def _jointly_normal(
    scalars: Sequence[Scalar], names: Sequence[str], mean: np.ndarray, root: np.ndarray, df: float
) -> list[Scalar]:
    """Give the named parameters a joint normal prior, whose covariance is `root.T @ root`.

    Each gets its distribution given those before it.
    """
    lower = triangular_root(np.vstack([root, np.zeros((len(names), len(names)))])).T
    spreads = np.abs(np.diag(lower))
    if not (spreads > _SINGULAR * np.linalg.norm(root, axis=0)).all():
        raise InputError(
            f"the earlier design, with {df:.0f} degrees of freedom, gives no joint covariance of these {len(names)} "
            "parameters: it would fix some combination of them exactly. List fewer under `parameters`."
        )
    lines = np.linalg.inv(lower / np.diag(lower))
    found = {scalar.name: scalar for scalar in scalars}
    for j, name in enumerate(names):
        shift = {other: float(multiple) for other, multiple in zip(names[:j], lines[j], strict=False)}
        found[name] = replace(found[name], prior=normal(lines[j] @ mean, spreads[j]), prior_shift=shift, default=False)
    return list(found.values())
