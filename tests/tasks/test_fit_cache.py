import os
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from made_fits import made_curve, made_fit

from svybayes.tasks.fit.cache import FitCache


@pytest.mark.parametrize(
    "fit",
    [
        made_fit(df=0, problems=["Too few draws."]),
        made_fit(subgroup="a=1", curves=made_curve(), variables={"age": ("age",)}, notes=("n",), seconds={"s": 1.5}),
    ],
)
def test_a_fit_comes_back_as_it_went_in(tmp_path, fit):
    FitCache(tmp_path).put("abc", [fit])
    (again,) = FitCache(tmp_path).get("abc")
    for field in fields(fit):
        before, after = getattr(fit, field.name), getattr(again, field.name)
        if isinstance(before, pd.DataFrame):
            pd.testing.assert_frame_equal(before, after)
        elif isinstance(before, np.ndarray):
            np.testing.assert_array_equal(before, after)
        else:
            assert before == after


@pytest.mark.parametrize("damage", [lambda b: b[:-100], lambda b: b"", lambda b: b[:-5000] + b"\1" * 8 + b[-4992:]])
def test_a_damaged_entry_is_a_miss(tmp_path, damage):
    cache = FitCache(tmp_path)
    cache.put("abc", [made_fit()])
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert cache.get("abc") is None


def test_pruning_keeps_what_is_in_use(tmp_path):
    cache = FitCache(tmp_path)
    for name in ("used", "unused"):
        cache.put(name, [made_fit()])
    for entry in tmp_path.iterdir():
        os.utime(entry, (0, 0))
    cache.get("used")
    cache.prune()
    assert [entry.stem for entry in tmp_path.iterdir()] == ["used"]
