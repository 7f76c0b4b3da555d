"""Which NHANES weight fits the analysed variables: that of the smallest component that any of them comes from."""

from .....errors import InputError, listing
from .....findings import Finding, warning
from ...base import Release
from .components import BLOOD, DIET, EXAMINATION, INTERVIEW, SECOND_DAY, Need, family, needs_of, span

FOUR_YEAR_CYCLES = {"1999-2000", "2001-2002"}
_SPANS = {4: FOUR_YEAR_CYCLES, 6: FOUR_YEAR_CYCLES | {"2003-2004"}}
_NESTED = {(SECOND_DAY, DIET), ("WTSOG", "WTSAF")}  # glucose tolerance is tested after fasting


def choose_weight(release: Release) -> tuple[str, str, tuple[Finding, ...]]:
    """The weight column for one cycle, the reason for it, and doubts about it."""
    found, doubts = needs_of(release)
    needs = {need.family: need for need in reversed(found)}
    smallest = [need for need in needs.values() if not any(_inside(o, need.family) for o in needs if o != need.family)]
    if release.weight is None:
        if len(smallest) > 1:
            sources = listing(f"{_spelt(need.family, release)}, as {need.why}" for need in smallest)
            raise InputError(
                f"design.weight: the variables point to different subsamples: {sources}. No published weight is for "
                "their overlap. Give each analysis its own `weight`, or choose one (usually the smaller subsample's)."
            )
        need = smallest[0] if smallest else Need(INTERVIEW, "")
        why = need.why if need.family != INTERVIEW else "every analysed variable is from the household interview"
        weight = _spelt(need.family, release)
    else:
        chosen, why, pooled = family(release.weight), "", len(release.cycles) > 1
        if pooled and chosen == BLOOD and "WTPH2YR" not in release.columns:
            chosen = EXAMINATION  # before 2021, blood tests had no weight of their own
        as_named = release.weight in release.columns and not pooled
        weight = release.weight if as_named or not chosen else _spelt(chosen, release, release.weight)
        doubts += [
            warning("nhanes-larger-sample", weight, why=need.why, advised=_spelt(need.family, release))
            for need in smallest
            if chosen and not _inside(chosen, need.family)
        ]
    return weight, why, (*doubts, *_span_doubts(weight, release))


def _inside(inner: str, outer: str) -> bool:
    """Whether everyone with a weight of the family `inner` also took part in the component of `outer`."""
    if outer in (inner, INTERVIEW):
        return True
    if outer == EXAMINATION:
        return inner != INTERVIEW
    if outer == BLOOD:
        return inner not in (INTERVIEW, EXAMINATION, DIET, SECOND_DAY)
    return (inner, outer) in _NESTED


def _needs_four_years(release: Release) -> bool:
    return release.cycle in FOUR_YEAR_CYCLES and set(release.cycles) >= FOUR_YEAR_CYCLES


def _spelt(wanted: str, release: Release, named: str | None = None) -> str:
    """The column of a family of weights that suits this cycle, or its usual name if the files have none."""
    years = 4 if _needs_four_years(release) else None if release.cycle == "2017-2020" else 2
    own = sorted(name for name in release.columns if family(name) == wanted)
    if suited := [name for name in own if span(name) == years]:
        return named if named in suited else suited[0]
    general = wanted in (INTERVIEW, EXAMINATION, DIET, SECOND_DAY)
    if own and (not general or not release.cycle):
        return own[0]
    if wanted in (DIET, SECOND_DAY):
        return {4: "WTDR4YR" if wanted == DIET else "WTDR2D4YR", 2: wanted, None: f"{wanted}PP"}[years]
    return f"{wanted}{years}YR" if years else f"{wanted}PRP"


def _span_doubts(weight: str, release: Release) -> list[Finding]:
    cycles = _SPANS.get(span(weight) or 2)
    if cycles and release.cycles and not cycles <= set(release.cycles):
        return [warning("nhanes-part-of-period", weight, first=min(cycles)[:4], last=max(cycles)[-4:])]
    if not cycles and family(weight) and _needs_four_years(release):
        return [warning("nhanes-no-four-year-weight", weight)]
    return []
