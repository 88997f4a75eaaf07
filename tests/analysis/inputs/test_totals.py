"""Totals and subtotals are skipped wherever they stand."""

import numpy as np
import pandas as pd
import pytest

import fbstjax as fb
from fbstjax.analysis.inputs._totals import total_rows
from tests.analysis.inputs.tables import CASES, EITHER, as_frame, case, planned, said

REPORT = case("subtotals")
STORES = REPORT.dropna()
MEANS = STORES.groupby("region", as_index=False)[["sales", "visits"]].mean().round(1)
SHAPES = {
    "plain": REPORT,
    "no label": REPORT.assign(region="x"),
    "above": REPORT[::-1].assign(region="x"),
    "above, with the grand total below": pd.concat([REPORT[-2::-1], REPORT[-1:]]).assign(region=""),
    "sorted": REPORT.sort_values("sales").replace("Total", "Ergebnis", regex=True),
    "only a grand total, first": pd.concat([REPORT[-1:], STORES]).assign(region="Alle"),
    "with a ratio": REPORT.assign(region="x", rate=np.random.default_rng(0).normal(9, 1, 155)),
    "averages": pd.concat([STORES, MEANS.assign(store="Average")]).sort_values(
        "region", kind="stable"
    ),
    "label among numbers": REPORT.assign(
        region="x", store=[i if s == s else "Subtotal" for i, s in enumerate(REPORT.store)]
    ),
}


@EITHER
@pytest.mark.parametrize("shape", SHAPES)
def test_totals_are_skipped_with_a_note(make, shape):
    plan = planned(make(SHAPES[shape]))
    assert sorted(plan.table.values[:, 0]) == sorted(STORES.sales)
    assert any("totals or subtotals" in note for note in plan.table.notes)
    assert plan.provenance["n_dropped"] == 0


def test_rows_keep_their_places(tmp_path):
    assert np.isnan(as_frame(REPORT).values[:, 0]).tolist() == REPORT.store.isna().tolist()
    REPORT.to_excel(tmp_path / "report.xlsx", index=False)
    for path in (CASES / "subtotals.csv", tmp_path / "report.xlsx"):
        assert [row[1] for row in fb.read_table(path)._source.rows()] == list(STORES.store)


def test_an_array_keeps_its_totals_with_a_warning():
    assert "15 row(s) are totals of others" in said(REPORT[["sales", "visits"]].to_numpy())


@EITHER
def test_a_firm_called_total_stays(make):
    firms = STORES.assign(store=["Total" if i == 70 else "Shell" for i in range(140)])
    assert len(planned(make(firms)).table) == 140


def test_nested_totals_of_any_size_and_sign():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows, totals = [], []
        for _ in range(3):
            runs = [
                rng.normal(seed % 2 * 900, 300, (rng.integers(2, 9), 2)).round(2) for _ in "abc"
            ]
            for run in runs:
                rows += [*run, run.sum(axis=0)]
                totals.append(len(rows) - 1)
            rows.append(np.concatenate(runs).sum(axis=0))
            totals.append(len(rows) - 1)
        assert total_rows(list(np.transpose(rows))).tolist() == totals, seed


def test_chance_sums_are_no_totals():
    assert not len(total_rows([np.tile(np.linspace(-1.5, 1.5, 22), 30)]))
    for seed in range(100):
        rng = np.random.default_rng(seed)
        shape = rng.integers(1, 4), 200
        for x in (rng.poisson(2, shape), rng.normal(size=shape), rng.integers(-9, 9, shape) / 7):
            assert not len(total_rows(list(x))), seed
