import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from svybayes.reports.pages.plots import Axis, ellipse
from svybayes.reports.pages.simulation import lines
from svybayes.reports.terminal.printing import say, table
from svybayes.reports.words.phrases import number


@pytest.mark.parametrize(
    ("value", "precision", "text"),
    [
        (1.23456, 0.05, "1.235"),
        (123456.7, 2500, "123,457"),
        (-0.0001, 0.5, "0.00"),
        (1.234e-8, 2e-9, "1.23e-08"),
        (0.5, None, "0.500"),
        (math.nan, 1, "–"),
    ],
)
def test_a_number_has_the_digits_that_its_error_supports(value, precision, text):
    assert number(value, precision) == text


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3), st.integers(-9, 9))
def test_a_tick_is_labelled_with_the_value_at_its_place(start, width, power):
    axis = Axis(start * 10.0**power, (start + width) * 10.0**power)
    ticks = axis.ticks()
    assert ticks
    for percent, text in ticks:
        assert axis.percent(float(text.replace(",", ""))) == pytest.approx(percent, abs=0.11)


@given(st.floats(0.002, 30), st.floats(0.05, 0.95))
def test_a_ratio_axis_is_labelled_with_ratios(width, share):
    axis = Axis(-width * share, width * (1 - share))
    ticks = axis.ratio_ticks()
    assert "1" in [text for _, text in ticks]
    for percent, text in ticks:
        assert axis.percent(math.log(float(text))) == pytest.approx(percent, abs=0.11)


def test_an_ellipse_of_normal_draws_has_the_chi_square_radius():
    covariance = np.array([[4.0, 1.5], [1.5, 1.0]])
    draws = np.random.default_rng(1).multivariate_normal([3, -1], covariance, 50_000)
    shape = ellipse(draws, 0.9, "after")
    offsets = np.column_stack([shape.x, shape.y]) - [3, -1]
    squared = np.einsum("ni,ij,nj->n", offsets, np.linalg.inv(covariance), offsets)
    assert squared == pytest.approx(-2 * math.log(0.1), rel=0.04)
    assert ellipse(draws[:, [0, 0]], 0.9, "after") is None


def test_the_terminal_prints_markup_as_text(capsys):
    say("C(x)[/bold] :smile: \x1b[2J")
    table(["Parameter"], [["C(colour)[red]"]])
    printed = capsys.readouterr().out
    assert "C(x)[/bold] :smile:" in printed
    assert "C(colour)[red]" in printed
    assert "\x1b" not in printed


def test_a_negligible_monte_carlo_error_adds_no_digits():
    figures = dict.fromkeys(["bias", "rmse", "coverage", "width"], math.nan) | {"deff": 1.0000015, "deff_mcse": 1.5e-6}
    row = {"arm": "a", "parameter": "x", "interval": "adjusted", "failed": 0, "paper": "", **figures}
    assert "1.00 (0.0)" in lines(pd.DataFrame([row]))[0]
