"""What cannot be weighted is an error or a warning that names the class and the remedy."""

import numpy as np
import pandas as pd
import pytest
from fielded import BY_CLASS, ELIGIBILITY, TOTALS, built, calibrated, fielded
from surveys import CLUSTERED

from svybayes import describe
from svybayes.errors import InputError
from svybayes.reports.words.findings import say


def sample():
    frame = fielded()
    lost = np.where((frame.status == 2) & (frame.z > 1), "shy", "rest")
    thin = np.where(
        (frame.status == 2) & (frame.z > 0) | (frame.id == frame.id[frame.status == 1].min()), "shy", "rest"
    )
    return frame.assign(lost=lost, thin=thin, gappy=frame.band.mask(frame.id % 50 == 3))


def nonresponse(responded="status = 1", **keys):
    return {"nonresponse": {"responded": responded, **keys}}


def from_table(*rows, columns=("variable", "level", "total")):
    return {"calibrate": {"totals": pd.DataFrame(rows, columns=list(columns))}}


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (nonresponse(by=["lost"]), r"steps\[0\].nonresponse: no row responded in the class lost=shy.*Merge"),
        (nonresponse(model="x + C(lost)"), "no row responded where lost=shy.*Merge"),
        (nonresponse("status = 9"), "no row with a weight responded"),
        (nonresponse("status"), "must be true or false"),
        (nonresponse("gappy = 1"), r"is unknown on 44 rows.*coalesce"),
        (nonresponse(by=["gappy"]), "'gappy' is missing on 44 rows"),
        (nonresponse(by=["bnad"]), "Did you mean 'band'"),
        (nonresponse(by=["band"], model="x"), "classes or a `model`, not both"),
        (nonresponse(model="x + (1 | c)"), "plain terms only"),
        (nonresponse(model="0 + x"), "no intercept"),
        ({"phase": {"selected": "lab = 1 AND t = 0", "strata": ["t"]}}, "no row was selected in the class t=1"),
        ({"eligibility": {"eligible": "status > 9"}}, "no row with a weight is eligible"),
        ({"trim": {"cap": 10}}, "above the cap of 10.*Raise the cap above 21"),
        ({"trim": {}}, "either `cap`"),
        ({"trim": {"cap": 50}} | BY_CLASS, "both nonresponse and trim"),
        ({"rake": {}}, "rake"),
        (calibrated(cap=21), "the total of band=2 needs a mean weight of .* above the cap of 21. Raise `cap`"),
        (calibrated(bounds=[3, 4]), "multiplied by about 0.9.*Scale the weight"),
        (from_table((0, "new", 1), columns=("sex", "note", "total")), "names a variable of the data: .*'note'"),
        (calibrated("logit"), "needs `bounds`"),
        (calibrated("logit", bounds=[0.99, 1.01]), "cannot meet the total of .*band=.*Widen `bounds`"),
        (from_table(("sex", 0, 1), ("sex", 0, 2)), r"sex=0 \(row 2\) is given twice"),
        (from_table(("sex", 0, 1), ("sex", 1, None)), r"sex=1 \(row 2\) has no total"),
        (from_table(("sex", 0, 1), columns=("variable", "level", "people")), "needs rows under the columns"),
    ],
)
def test_errors(step, message):
    with pytest.raises(InputError, match=message):
        built(sample(), CLUSTERED, step)


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (
            [nonresponse(by=["thin"])],
            ["near zero where thin=shy", "fewer than 5 rows take the weight of the class thin"],
        ),
        ([nonresponse(model="C(thin) + x")], ["near zero where thin=shy", "cannot be done in 1 of the 36 replicates"]),
        ([nonresponse("status > 0")], ["every row with a weight responded"]),
        ([BY_CLASS, calibrated(), {"trim": {"cap": 45}}], ["trimming moves the weights off the totals"]),
        ([calibrated(household=["band", "sex", "h"])], ["does not keep them in one PSU"]),
    ],
)
def test_warnings(steps, words):
    found = built(sample(), CLUSTERED, *steps).with_replicates()
    said = " ".join(map(say, found.warnings))
    assert all(text in said for text in words), said
    assert np.isfinite(found.replicates.weights()).all()


def test_a_sound_chain_has_no_warning():
    assert not built(sample(), CLUSTERED, ELIGIBILITY, BY_CLASS, calibrated(cap=90)).with_replicates().warnings


def test_a_table_of_totals_is_read_in_either_layout_and_may_cross_variables():
    frame = fielded()
    right = built(frame, CLUSTERED, calibrated("linear")).weight
    rows = [(name, level, total) for name, own in TOTALS.items() for level, total in own.items()]
    wide = [(*(level if name == own else None for own in TOTALS), total) for name, level, total in rows]
    for step in (from_table(*rows), from_table(*wide, columns=("band", "sex", "Freq"))):
        assert built(frame, CLUSTERED, step).weight == pytest.approx(right)
    cells = [(band, sex, 7000 + 300 * band + sex) for band in range(3) for sex in range(2)]
    weight = built(frame, CLUSTERED, from_table(*cells, columns=("band", "sex", "total"))).weight
    assert np.bincount(2 * frame.band + frame.sex, weight) == pytest.approx([cell[2] for cell in cells])


def test_totals_that_are_shares_give_no_population_total():
    design = CLUSTERED | {"calibrate": {"totals": {"sex": {0: 48, 1: 52}}}}
    assert not describe(sample(), ["mean(y)"], design=design).warnings
    with pytest.warns(match="add up to 100, far fewer than the rows"):
        describe(sample(), ["total(y)"], design=design)


def test_a_replicate_that_the_bounds_keep_from_a_total_names_that_total():
    frame = sample().assign(rare=lambda d: (d.c == 4) | (d.c == 20))
    totals = {"rare": frame.groupby("rare").w.sum().to_dict()}
    found = built(frame, CLUSTERED, {"calibrate": {"totals": totals, "bounds": [0.7, 1.5]}}).with_replicates()
    assert "in 2 of the 36 replicates, which have too little of rare=1." in say(found.warnings[0])
