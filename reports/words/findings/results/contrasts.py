"""Findings about what spans several fits: contrasts, and pooling over imputations."""

from collections.abc import Callable

from .....errors import listing

WORDS: dict[str, str | Callable[..., str]] = {
    "contrasts": "Each contrast is computed from the estimates that it names. Its standard error and degrees of "
    "freedom come from its own influence values, by the delta method where it is not a sum of multiples.",
    "in-contrast": "Contrast '{subject}': {why}",
    "contrast-part-missing": "One of its estimates is missing here, so it has no value.",
    "rests-on-unreliable": "It rests on {subject}, which is flagged as unreliable.",
    "contrast-undefined": "It is undefined on {share:.1%} of the draws, as the log of a negative number is, so it has "
    "no interval.",
    "contrast-without-value": "It is undefined at the estimates themselves, as when it divides by zero or takes the "
    "log of a negative number, so it has no value.",
    "direct-taken-as-independent": "It takes an area's direct estimate as independent of the rest, which is wrong if "
    "they share PSUs.",
    "priors-taken-as-independent": "Its estimates lean on the priors of different fits, which it takes as independent. "
    "If those priors are about one thing, such as the error rates of one test, a difference is too wide and a sum too "
    "narrow: fit one model, and ask for `margins`.",
    "mixed-draws": "It combines adjusted draws with draws that are published as sampled, so its interval is rough.",
    "draws-not-joint": lambda fits: (
        f"The draws of {listing(fits, 2) or 'some of its estimates'} are not joint with the others, so it takes them "
        "as independent. Its interval is wrong if they share rows or PSUs."
    ),
    "trend": lambda names, quadratic: (
        f"Trends over {names[0]} were tested by {'linear and quadratic' if quadratic else 'linear'} orthogonal "
        "contrasts of the estimates, with design-based t tests. The change is the slope of their least-squares line."
    ),
    "trend-part-missing": "it has none for {subject}",
    "no-joint-region": "joint_region: {why} Or one of the quantities may follow from the others.",
    "pooled": "This was done in each of {count} imputations, and the results were pooled by Rubin's rules, with "
    "Barnard and Rubin's degrees of freedom.",
    "in-imputation": lambda _, number, why, count=None: f"Imputation {number}{f' of {count}' if count else ''}: {why}",
    "imputation-without-estimates": "Imputation {number} of {count} has no estimates, so none were pooled.",
    "not-in-every-imputation": "{subject} cannot be estimated in every imputation, since a level has no rows in some. "
    "It has no pooled estimate, nor has what may then have another base level. Merge rare levels.",
    "too-few-imputations": "{count} imputations are too few for the missing information in {subject} (up to "
    "{fmi:.0%}): the intervals are wide for want of more, and `sd` is erratic. Read `se`.",
    "bases-differ": lambda names: (
        f"The knots or scale of {listing(names, 2)} differ between the imputations, so read margins and curves, not "
        "these coefficients. Or fix them, as in rcs(x, knots=[1, 5, 9])."
    ),
    "table-not-pooled": "The table {subject} cannot be pooled over imputations, and is left out.",
    "curve-not-pooled": "The curve {subject} is not in every imputation, and is left out.",
}
