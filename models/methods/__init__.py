"""The values of `method`. A new one is a module with a `Method`, a line here, and its name in `study.Method`."""

from ..areas.build import FAY_HERRIOT
from ..case_cohort.build import CASE_COHORT
from ..moments.build import BETEL, ETBB
from ..problem import Method
from .describe.build import DESCRIBE
from .fully_bayes import FULLY_BAYES
from .pseudo_posterior import PSEUDO_POSTERIOR, UNWEIGHTED

METHODS: dict[str, Method] = {
    "pseudo-posterior": PSEUDO_POSTERIOR,
    "unweighted": UNWEIGHTED,
    "fully-bayes": FULLY_BAYES,
    "betel": BETEL,
    "etbb": ETBB,
    "case-cohort": CASE_COHORT,
    "fay-herriot": FAY_HERRIOT,
    "describe": DESCRIBE,
}
