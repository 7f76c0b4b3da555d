"""Findings about reading, stacking and joining files."""

from collections.abc import Callable

WORDS: dict[str, str | Callable[..., str]] = {
    "codes-kept": "{subject} holds codes, which keep their spelling.",
    "codes-merged": (
        "{subject} is taken as numbers, so its codes {codes:quoted} count as one. "
        "If they differ, add `types: {{{subject}: text}}` to the file's entry and put them in quotes."
    ),
    "stored-text": "{text}",
    "earlier-download": "{subject} could not be reached, so the copy downloaded earlier was used.",
    "not-utf-8": (
        "{subject} has bytes that are not UTF-8. They were read as Windows-1252, which gives '{example}'. "
        "If that is right, add `encoding: windows-1252` to the file's entry; if not, name its encoding there."
    ),
    "units-line": "{subject}: line {line} ('{text}') was taken for a row of units or descriptions, and left out.",
    "note-line": "{subject}: line {line} ('{text}') was taken for a note and left out.",
    "commas-in-numbers": (
        "{file}: values with commas in {subject} were read as numbers. "
        'Add `decimal: ","` to the file\'s entry if the comma marks decimals, else `decimal: "."`.'
    ),
    "na-kept": (
        "{file}: column '{subject}' holds NA among other two-letter codes, so it was kept as a code. "
        "If it means missing, add `missing: {{{subject}: [NA]}}` under data."
    ),
    "formulas-all-zero": (
        "{file}: every formula in column '{subject}' has the value 0, as when a program wrote them without computing "
        "them. Open the workbook in Excel or LibreOffice, recalculate it and save it."
    ),
    "program-changes-values": (
        "{program} changes {subject:some} after reading the file, as in `{statement}`. Programs are not run, so the "
        "values are as the file has them. Make the same change under `derive` or `data.missing`."
    ),
    "program-selects-rows": (
        "{subject} chooses among the file's rows, by `{statement}`. Programs are not run, so all rows were read. "
        "Make the same choice with `domain`."
    ),
    "column-not-in-files": "{subject} is not in {files:some}, so it is missing for the rows from there.",
    "numbers-and-text": "'{subject}' is numbers in some of {files} and text in others. Check its coding.",
    "labelled-twice": (
        "In {files}, {subject} = {level} is labelled both '{first}' and '{second}'. "
        "If the coding changed, recode it under `derive`."
    ),
    "households": (
        "Many rows of {file} share their {subject}, and were taken for members of one household. "
        "If that is right, move `key` from data to the joined files' entries to end this warning."
    ),
    "summarised": "{subject}: {rows:rows} were summarised to {groups:,}.",
    "matched": "{subject} matched {matched:,} of the {rows:,} rows on {key:all}.",
    "file-unmatched": "No row of {subject} has a match in {file}. Is a file missing?",
    "rows-unmatched": (
        "Left out, for want of a match in {file}: {rows:rows} of {subject}. "
        "The first file should be the one that lists the whole sample."
    ),
    "unmatched-filled": "{subject} is {value} in the {rows:rows} that {file} has nothing for.",
    "unmatched-missing": (
        "{subject} is missing in the {rows:rows} that {file} has nothing for. "
        "If it should be 0 there, write its summary inside coalesce(..., 0)."
    ),
}
