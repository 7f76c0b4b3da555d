"""Trends in International Mathematics and Science Study (IEA), student and link files. PIRLS has the same design."""

from ....findings import warning
from ..base import Assessment, Layout, Release

# The weight of a pupil's teachers of one subject -> its scores, and the teachers' answers about it.
_SUBJECTS = {"MATWGT": r"[AB]SM[A-Z]{3}0\d|[AB]T[BD]M\w+", "SCIWGT": r"[AB]SS[A-Z]{3}0\d|[AB]T[BD]S\w+"}


class Timss(Assessment):
    name = "timss"
    title = "TIMSS"
    example = "files: [asgautm7.sav]  # ASMMAT stands for ASMMAT01 to ASMMAT05, pooled as imputations"
    example_formula = "ASMMAT ~ C(ITSEX)"
    marks = ("JKZONE", "JKREP", "TOTWGT|TCHWGT")

    def layout(self, release: Release) -> Layout:
        # A link file has a row for each of a pupil's teachers, and its weights share the pupil's among them.
        linked, weight, why, warnings = release.present("TCHWGT", *_SUBJECTS), "TOTWGT", "", ()
        if linked:
            subjects = [own for own, pattern in _SUBJECTS.items() if own in linked and release.using(pattern)]
            weight = subjects[0] if len(subjects) == 1 else linked[0]
            why = "the rows link pupils to teachers, and it shares each pupil's weight among "
            why += {"MATWGT": "those of mathematics", "SCIWGT": "those of science"}.get(weight, "them all")
            if release.weight in ("TOTWGT", "HOUWGT", "SENWGT"):
                warnings = (warning("timss-linked-teachers", str(release.weight), weight=weight),)
        teacher = release.present("IDTEACH", "IDLINK") if linked else ()
        # IEA doubles each half of a zone in turn and drops the other, which is the jackknife of two PSUs a stratum.
        return Layout(
            (*release.present("IDCNTRY", "IDSCHOOL"), "IDSTUD", *teacher),
            release.weight or weight,
            "JKZONE",
            "JKREP",
            lonely_psu="adjust",
            strata_group=release.cycle,
            strata_within=release.present("IDCNTRY"),
            why=why,
            warnings=warnings,
        )
