"""Words for the codes of NHANES's most used variables. Its SAS transport files carry none."""

_YES_NO = {"1": "Yes", "2": "No"}
_ORIGINS = {"1": "Mexican American", "2": "Other Hispanic", "3": "Non-Hispanic white", "4": "Non-Hispanic black"}
_OTHER = "Other, including multiracial"

_READINGS = {1: "first", 2: "second", 3: "third", 4: "fourth"}

# In place of the files' own labels, where those are cut to 40 characters or there are none.
LABELS = {
    "RIDRETH1": "Race and Hispanic origin",
    "RIDRETH3": "Race and Hispanic origin",
    "DMDEDUC2": "Education",
    "MORTSTAT": "Death",
    "PERMTH_INT": "Months of follow-up from the interview",
    "PERMTH_EXM": "Months of follow-up from the examination",
    **{f"BPXSY{k}": f"Systolic blood pressure, {word} reading (mm Hg)" for k, word in _READINGS.items()},
    **{f"BPXDI{k}": f"Diastolic blood pressure, {word} reading (mm Hg)" for k, word in _READINGS.items()},
}
VALUE_LABELS = {
    "RIAGENDR": {"1": "Male", "2": "Female"},
    "RIDRETH1": _ORIGINS | {"5": _OTHER},
    "RIDRETH3": _ORIGINS | {"6": "Non-Hispanic Asian", "7": _OTHER},
    "RIDEXPRG": {"1": "Pregnant", "2": "Not pregnant", "3": "Not ascertained"},
    "DMDEDUC2": {
        "1": "Less than 9th grade",
        "2": "9th to 11th grade",
        "3": "High school graduate or GED",
        "4": "Some college or associate degree",
        "5": "College graduate or above",
    },
    "BPQ020": _YES_NO,
    "DIQ010": _YES_NO | {"3": "Borderline"},
    "SMQ020": _YES_NO,
    "SMQ040": {"1": "Every day", "2": "Some days", "3": "Not at all"},
}
