"""Programme for the International Assessment of Adult Competencies (OECD), public use files.

Each country chose its own kind of replicates, and its rows say which.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ....errors import InputError
from ....findings import Finding, note, warning
from ....study import Replicates
from ...tables.columns import numbers
from ..base import Assessment, Layout, Release

_ABOUT = ("VEMETHOD", "VEMETHODN", "VENREPS", "VEFAYFAC")
_METHODS = {"1": "JK1", "2": "JK2", "3": "BRR", "4": "FAY"}
_REPLICATE = "SPFWT[1-9][0-9]*"


class Piaac(Assessment):
    name = "piaac"
    title = "PIAAC"
    example = "files: [prgusap1.csv]  # PVLIT stands for PVLIT1 to PVLIT10, pooled as imputations"
    example_formula = "PVLIT ~ C(GENDER_R)"
    marks = ("SPFWT0",)

    def layout(self, release: Release) -> Layout:
        key, weight = (*release.present("CNTRYID"), "SEQID"), release.weight or "SPFWT0"
        if not release.matching(_REPLICATE):
            return Layout(key, weight, lacking="PIAAC's replicate weights, SPFWT1 to SPFWT80")
        about = release.present(*_ABOUT)
        rows = _methods(release.read_first(about)) if about and release.read_first else None
        if rows is None:
            replicates = Replicates(method="jackknife", columns=_REPLICATE, scale=1)
            return Layout(key, weight, replicates=replicates, warnings=(warning("piaac-method-unknown"),))
        # Columns beyond a country's own number of replicates repeat its full weight.
        count, widest = int(np.max(rows["count"].to_numpy())), rows.loc[rows["scale"].idxmax()]
        settings: dict[str, Any] = {"method": "brr" if widest["method"] == "BRR" else "jackknife"}
        if widest["method"] == "FAY":
            settings = {"method": "fay", "rho": float(widest["rho"])}
        replicates = Replicates(**settings, columns=_up_to(count), count=count, scale=float(widest["scale"]))
        return Layout(key, weight, replicates=replicates, reads=about)

    def check_pool(self, cycles: Sequence[str]) -> list[Finding]:
        raise InputError(
            "data.cycles: PIAAC's cycles have different replicates and are not pooled. Run a study for each. To stack "
            "the countries of one cycle, give them one year, as in `cycles: [2012]`."
        )

    def tidy(self, frame: pd.DataFrame) -> list[Finding]:
        """Put all the countries on one scale, the largest.

        The others' replicates are shrunk so as to keep their variances.
        """
        names = {name.upper(): name for name in frame.columns}
        rows = _methods(pd.DataFrame({name: frame[names[name]] for name in _ABOUT if name in names}))
        if rows is None or "SPFWT0" not in names or len(rows.drop_duplicates()) == 1:
            return []
        weight = numbers(frame.loc[:, names["SPFWT0"]], "design.weight")
        factor = np.sqrt(rows["scale"] / rows["scale"].max())
        for name in (name for name in names if re.fullmatch(_REPLICATE, name)):
            shift = numbers(frame.loc[:, names[name]], "design.replicates") - weight
            frame[names[name]] = weight + np.where(int(name[5:]) <= rows["count"], factor * shift, 0)
        return [note("piaac-methods-joined")]


def _methods(about: pd.DataFrame) -> pd.DataFrame | None:
    """Each row's method, number of replicates, Fay coefficient and scale. None if the columns do not tell."""
    named = next((name for name in ("VEMETHOD", "VEMETHODN") if name in about), None)
    if named is None or "VENREPS" not in about:
        return None
    method = about[named].astype("str").str.upper().str.removesuffix(".0").replace(_METHODS).str[:3]
    count = numbers(about.loc[:, "VENREPS"], "data.survey")
    given = pd.to_numeric(about["VEFAYFAC"].astype(object), errors="coerce") if "VEFAYFAC" in about else np.nan
    rho = np.where(method == "FAY", np.asarray(given, dtype=float), 0.0)
    if not (method.isin(list(_METHODS.values())) & (count >= 2) & (count < 100) & (rho >= 0) & (rho < 1)).all():
        raise InputError(
            f"data.survey: in some rows, {named}, VENREPS and VEFAYFAC do not give PIAAC's kind of replicates: JK1, "
            "JK2, BRR, or FAY with its coefficient. Use the files as the OECD publishes them."
        )
    scale = np.select([method == "JK1", method == "JK2"], [(count - 1) / count, 1.0], 1 / (count * (1 - rho) ** 2))
    return pd.DataFrame({"method": method, "count": count, "rho": rho, "scale": scale})


def _up_to(count: int) -> str:
    """Return a pattern that matches SPFWT1 up to SPFWT<count>, where `count` is below 100."""
    tens, units = divmod(count, 10)
    if not tens:
        return f"SPFWT[1-{units}]"
    whole_tens = f"[1-{tens - 1}][0-9]|" if tens > 1 else ""
    return f"SPFWT([1-9]|{whole_tens}{tens}[0-{units}])"
