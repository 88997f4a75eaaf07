"""A whole analysis as a page and as a workbook."""

from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fbstjax as fb
from fbstjax.cli import main

pytestmark = pytest.mark.usefixtures("quiet")

NAMES = ["=SUM(A1)", "<script>alert(1)</script> $a^$"]
RNG, LABEL = np.random.default_rng(0), np.arange(200) % 2
FRAME = pd.DataFrame(RNG.normal(8 * LABEL[:, None], size=(200, 2)), columns=NAMES)
OUTSIDE = pd.DataFrame(
    {"@age": RNG.normal(30 + 5 * LABEL), "town": RNG.choice(["=1+1", "<b>"], 200)}
)


@pytest.fixture(scope="module")
def parts():
    result = fb.select(7, FRAME)
    return result, {
        "relation": result.relate(OUTSIDE),
        "stability": result.stability(n_subsamples=2),
    }


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_keeps_names_as_text(parts, tmp_path):
    fb.write_report(parts[0], path := tmp_path / "r.html", **parts[1])
    page = Page(path)
    assert not {tag for tag, _ in page.tags} & {"script", "link", "b"}
    sources = [found["src"] for _, found in page.tags if "src" in found]
    assert [source[:22] for source in sources] == ["data:image/png;base64,"] * 2
    wanted = ["FBST: 2 groups", f"fbstjax {fb.__version__} and the seed 7", "town = <b>", *NAMES]
    wanted += ["adj. BIC", "mean Jaccard", "Political Analysis, 12(1)", "Entropy, 1(4)"]
    assert [text for text in wanted if text not in page.text] == []
    assert "Bovy" not in page.text


def test_the_workbook_has_numbers_as_numbers_and_no_formula(parts, tmp_path):
    fb.write_report(parts[0], path := tmp_path / "r.xlsx", **parts[1])
    book = openpyxl.load_workbook(path)
    assert {"verdict", "tests", "profiles", "relation", "stability", "methods"} < {*book.sheetnames}
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert "=SUM(A1) mean" in [cell.value for cell in cells]
    assert not [cell for cell in cells if cell.data_type == "f"]
    stored = pd.read_excel(path, "enumeration", nrows=3)
    np.testing.assert_allclose(stored["bic"], parts[0].enumeration().bic)


def test_every_table_prints_renders_and_gives_a_frame(parts):
    result, more = parts
    for table in (result.enumeration(), result.profiles(), result.membership(), *more.values()):
        assert "<table>" in table._repr_html_()
        assert "<script>" not in table._repr_html_()
        assert len(str(table).splitlines()) > len(table.to_frame()) > 1


def test_figures_take_names_and_units_and_say_what_their_shares_are(parts):
    result, names = parts[0], ["_low $x^$", "high"]
    ax = fb.plot.profiles(result, ax=Figure().subplots(), names=names, standardise=False, level=0.9)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], result.profiles().means)
    assert len(ax.collections) == 2
    grid = fb.plot.pairs(result, ax=Figure().subplots(2, 2), names=names)
    single = fb.plot.fit(result, ax=Figure().subplots(), names=names)
    for legend in (ax.get_legend(), grid[0, 0].figure.legends[0], single.get_legend()):
        assert [text.get_text() for text in legend.texts[:2]] == [f"{n} (50%)" for n in names]
        assert "share" in legend.get_title().get_text()
        legend.figure.draw_without_rendering()
    with pytest.raises(fb.InputError, match="one for each of the 2"):
        fb.plot.profiles(result, ax=Figure().subplots(), names=["one"])


def test_one_command_goes_from_a_file_with_gaps_and_totals_to_the_report(tmp_path, capsys):
    table = pd.concat([FRAME.set_axis(["a", "b"], axis=1), OUTSIDE], axis=1).assign(who="x")
    table.loc[:9, ["a", "b"]] = np.nan
    total = table[:100].select_dtypes("number").sum().to_frame().T.assign(who="Total")
    pd.concat([table[:100], total, table[100:]]).to_csv(path := tmp_path / "d.csv", index=False)
    words = ["select", str(path), "--relate", "@age", "town", "--stability", "2"]
    assert main([*words, "--report", str(tmp_path / "r.xlsx")]) == 0
    assert "columns: a, b\n" in capsys.readouterr().out
    found = pd.read_excel(tmp_path / "r.xlsx", "relation").iloc[0]
    truth = OUTSIDE["@age"][10:].groupby(LABEL[10:]).mean()
    np.testing.assert_allclose([found["group 0 mean"], found["group 1 mean"]], truth)
    assert main([*words, "--report", str(tmp_path / "r.pdf")]) == 2
    assert "must end in .html or .xlsx" in capsys.readouterr().err
