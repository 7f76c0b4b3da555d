"""Findings about the imputation of missing values."""

from collections.abc import Callable

WORDS: dict[str, str | Callable[..., str]] = {
    "imputed": "Missing values of {subject:all} were imputed {count} times by chained equations.",
    "nothing-to-impute": lambda names: (
        f"`impute` found no missing value{' of ' + ', '.join(names) if names else ''} to fill in on the rows that the "
        "analyses use. If codes such as 7, 9 or 99 mean 'no answer', list them under `data.missing`."
    ),
    "imputed-mostly-missing": "'{subject}' is missing for {share:.0%} of those for whom it was imputed, so its "
    "estimates rest more on the imputation model than on the data. If it was asked of only some people, say of whom "
    "in `impute.where`.",
    "imputed-unpredicted": "Nothing in the imputation model predicts '{subject}': it explains {explained:.0%} of its "
    "variance. Its imputed values are random observed ones, and remove no bias. Add variables that are related to it "
    "in `impute.auxiliary`.",
    "imputed-where-never-known": "'{subject}' was imputed on {count:rows} with {other} {sign} {value}, although it is "
    "known on none of them. If it does not apply there, say where it does in `impute.where`. If it does, those values "
    "are extrapolated.",
    "imputation-unsettled": "The imputation chains disagree about {subject:quoted} after {iterations} iterations "
    "(R-hat {rhat:.2f}), so the intervals may be too narrow. Raise `impute.iterations`, or leave out a variable that "
    "others determine.",
    "imputation-lacks-subgroups": "The imputation model lacks some interactions with the subgroups of "
    "{subject:quoted}, which are too many. Differences between those subgroups are drawn towards none, as far as "
    "they rest on imputed values. Use fewer subgroups.",
    "imputation-lacks-terms": "The imputation model could not hold {subject:quoted}, so associations of imputed "
    "variables with those terms are drawn towards none. Merge the levels of a term that has hundreds.",
    "derived-not-remade": "'{subject}' was not made again from the imputed values of {inputs:quoted}, because its "
    "expression no longer gives it: one of them was overwritten, or it has missing codes of its own. Give each derived "
    "variable a new name, and list the codes under the columns that it comes from.",
    "domain-changed-by-imputation": "Imputation moved {count:rows} into or out of the domain of '{subject}', although "
    "the condition had a value there. If it is meant to ask who answered, derive that first, as in "
    "`answered: x IS NOT NULL`, and use `answered` in the domain.",
    "shift-bounded": "A shift of '{subject}' by {shift:g} moved its imputed values by only {moved:.3g} on average, "
    "since they stay possible ones. Read it, and any larger shift, as smaller than stated.",
    "no-complete-cases": "Some estimates have no complete-case one beside them, because that fit failed: {message}",
    "no-shifted-fit": "Some estimates are missing for the shift of '{subject}' by {shift:g}, because that fit failed: "
    "{message}",
}
