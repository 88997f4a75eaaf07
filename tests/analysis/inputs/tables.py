"""Tables as files and as frames, and what is said of them before any fit."""

import io

import pandas as pd
import pytest

import fbstjax as fb
from fbstjax.analysis._arguments import Options
from fbstjax.analysis._measurements import make_plan
from fbstjax.analysis.inputs._convert import as_table
from tests.helpers import ROOT

CASES = ROOT / "tests/io/cases"


def case(name):
    return pd.read_csv(CASES / f"{name}.csv")


def as_file(frame, **options):
    return fb.read_table(io.StringIO(pd.DataFrame(frame).to_csv(index=False)), **options)


def as_frame(frame, **options):
    return as_table(pd.DataFrame(frame), **options)


EITHER = pytest.mark.parametrize("make", [as_file, as_frame])


def planned(x):
    return make_plan(0, as_table(x), Options(), False)


def said(x):
    """The warnings about the rows that a fit of x would give."""
    doubts = planned(x).table._doubts
    return " ".join(doubt.text for doubt in doubts if doubt.kind in ("rows", "counts"))
