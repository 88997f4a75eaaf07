import csv
import json
import os
import re
import shutil
import stat
import sys

import numpy as np
import pytest

import fbstjax as fb
from fbstjax.cli import _log, main
from fbstjax.io._cache import private_folder
from tests.helpers import DATA, ROOT, run_python, without_log

SAVED = ROOT / "tests" / "fixtures" / "result-v1" / "Selection.json"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FBSTJAX_CACHE_DIR", "")
    monkeypatch.setattr(_log, "LONG_RUN", np.inf)  # Compiling alone can take that long.
    shutil.copy(DATA / "faithful.csv", "data.csv")


def test_the_bundled_data_and_its_file_give_the_librarys_result(selection, capsys):
    for name in ("faithful", "data.csv"):
        assert main(["select", name]) == 0
        assert capsys.readouterr() == (f"{selection}\n", "")


def test_json(faithful, capsys):
    assert main(["select", "faithful", "--json", "--prior", "paper", "--seed", "4"]) == 0
    printed, expected = json.loads(capsys.readouterr().out), fb.select(4, faithful, prior="paper")
    assert (printed["n_components"], printed["prior"], printed["seed"]) == (2, "paper", 4)
    assert [test["against"] for test in printed["tests"]] == [
        test.against for test in expected.tests
    ]
    assert printed["mixture"]["means"] == expected.mixture.means.tolist()


def test_the_other_levels(capsys):
    assert (
        main(
            [
                "select",
                "virginica",
                "--json",
                "--critical",
                "bootstrap",
                "--alpha",
                "0.1",
                "--n-replicates",
                "9",
            ]
        )
        == 0
    )
    assert 0.1 <= json.loads(capsys.readouterr().out)["tests"][0]["p_value"] <= 1


def test_a_messy_file_becomes_a_verdict_a_figure_and_labels(faithful, selection, tmp_path, capsys):
    rows = [f"{i + 1};{a:g};{b:g};ok".replace(".", ",") for i, (a, b) in enumerate(faithful)]
    (tmp_path / "messy.csv").write_text(
        "\n".join(["Geysir", "", ";durée $x$;attente;note", *rows]), "cp1252"
    )
    assert (
        main(
            [
                "select",
                "messy.csv",
                "--plot",
                "fit.png",
                "--labels",
                "out.csv",
                "--save",
                "fit.json",
            ]
        )
        == 0
    )
    assert "272 rows; columns: durée $x$, attente" in capsys.readouterr().out
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    labelled = (tmp_path / "out.csv").read_text("utf-8-sig")
    labels = [int(row["label"]) for row in csv.DictReader(labelled.splitlines(), delimiter=";")]
    np.testing.assert_array_equal(labels, selection.labels)

    assert main(["predict", "fit.json", "messy.csv"]) == 0
    assert capsys.readouterr().out == labelled


def test_scale_tails_components_and_groups(capsys):
    options = "--scale log linear --tails 8 --components 3 --groups 2 --save fit.json"
    assert main(["select", "data.csv", *options.split()]) == 0
    result = fb.load("fit.json")
    assert (result.scale, result.tails) == (("log", "linear"), 8)
    assert (result.n_components, result.n_groups) == (3, 2)


def test_predict_labels_rows_with_gaps_and_gives_every_probability(tmp_path, capsys):
    (tmp_path / "new.csv").write_text("waiting,eruptions,site\n55,,a\n,,b\n,4.3,c\n")
    assert main(["predict", str(SAVED), "new.csv", "--groups", "2", "--probabilities"]) == 0
    output = capsys.readouterr()
    rows = list(csv.DictReader(output.out.splitlines()))
    assert [row["group"] for row in rows] == ["0", "", "1"]
    assert sum(map(float, list(rows[0].values())[-2:])) == pytest.approx(1, abs=1e-3)
    assert "2 of 4 cells are missing" in output.err


def test_a_long_run_logs_each_test(selection, monkeypatch, capsys):
    monkeypatch.setattr(_log, "LONG_RUN", 0)
    assert main(["select", "faithful"]) == 0
    output = capsys.readouterr()
    assert output.out == f"{selection}\n"
    assert output.err.count("\n") == len(selection.tests)
    assert output.err.startswith("fbstjax: test 1 vs 2: reject 1, after")


@pytest.mark.parametrize("options", [[], ["--json"]])
def test_an_interrupted_run_prints_its_finished_tests(options, monkeypatch, capsys):
    def add_and_interrupt(log, test, add=_log.RunLog.add):
        add(log, test)
        raise KeyboardInterrupt

    monkeypatch.setattr(_log.RunLog, "add", add_and_interrupt)
    assert main(["select", "faithful", "--save", "fit.json", *options]) == 130
    output = capsys.readouterr()
    shown, silent = output[::-1] if options else output
    assert shown.startswith("Interrupted after 1 test")
    assert "reject 1" in shown
    assert not silent
    assert not os.path.exists("fit.json")


def test_predict_finds_the_fitted_columns_among_others(tmp_path, capsys):
    (tmp_path / "new.csv").write_text("waiting,age,eruptions\n55,,2\n80,3,4.3\n")
    assert main(["predict", str(SAVED), "new.csv"]) == 0
    output = capsys.readouterr()
    assert [line.split(",")[3] for line in output.out.splitlines()] == ["label", "0", "1"]
    assert "2 rows; columns: eruptions, waiting" in output.err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("select nowhere.csv", "cannot read nowhere.csv"),
        ("select .", "cannot read"),
        ("select data.csv --columns height", "no column 'height'"),
        ("select data.csv --alpha 2", "alpha"),
        ("select data.csv --seed -1", "seed"),
        ("select data.csv --scale cube", "scale must be"),
        ("select data.csv --scale log log log", "each of the 2"),
        ("select data.csv --tails -3", "tails"),
        ("select data.csv --components 0", "n_components"),
        ("select data.csv --groups 0", "groups"),
        ("select data.csv --groups 3 --components 2", "--groups 3"),
        ("select data.csv --probabilities", "--labels"),
        (f"predict {SAVED} data.csv --groups 9", "too few for 9 groups"),
        ("select faithful --sheet a", "cannot be applied"),
        ("select data.csv --labels ./data.csv", "overwrite the input"),
        ("select data.csv --save link.csv", "overwrite the input"),
        ("select data.csv --labels a.csv --save a.csv", "overwrite the output"),
        ("select data.csv --save no/such.json", "does not exist"),
        ("select data.csv --plot fit.docx", ".png"),
        ("predict data.csv data.csv", "not a saved result"),
        (f"predict {SAVED} virginica", "no column 'eruptions'"),
    ],
)
def test_mistakes_get_one_line_and_lose_nothing(command, cause, tmp_path, capsys):
    os.link("data.csv", "link.csv")
    assert main(command.split()) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert cause in output.err
    assert (tmp_path / "data.csv").read_bytes() == (DATA / "faithful.csv").read_bytes()


@pytest.mark.parametrize(
    ("flag", "expected"), [("--version", fb.__version__), ("--help", "fbstjax select faithful")]
)
def test_version_and_help(flag, expected, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([flag])
    assert expected in capsys.readouterr().out


def test_standard_input_with_progress_on_a_terminal(selection):
    import pty
    import termios

    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    os.set_blocking(screen, False)
    with open("data.csv") as data:
        run = run_python(
            "-m",
            "fbstjax",
            "select",
            "-",
            stdin=data,
            stdout=-1,
            stderr=terminal,
            capture_output=False,
        )
    assert run.stdout == f"{selection}\n"
    assert b"testing 1 vs 2" in os.read(screen, 9999)
    os.close(screen)
    os.close(terminal)


@pytest.mark.slow
def test_a_damaged_cache_does_not_stop_a_run_and_is_mended(tmp_path):
    env = {"FBSTJAX_CACHE_DIR": str(tmp_path / "cache"), "JAX_COMPILATION_CACHE_DIR": None}
    command = ("-m", "fbstjax", "select", "virginica")
    first = run_python(*command, env=env)
    entries = list((tmp_path / "cache" / "compiled").iterdir())
    assert entries
    assert stat.S_IMODE(entries[0].parent.stat().st_mode) == 0o700
    # Whole programs are stored, so that a warm run traces only the calls to them.
    programs = [entry for entry in entries if entry.suffix == ".program"]
    logged = run_python(*command, env=env | {"JAX_LOG_COMPILES": "1"})
    assert programs
    assert logged.stdout == first.stdout
    traced = set(re.findall(r"Finished tracing (?:\+ transforming )?(\S+)", logged.stderr))
    assert traced - {"_probe"} == {entry.name.split("-")[1] for entry in programs}
    for entry in programs:
        entry.write_bytes(b"damaged")
    for again in (run_python(*command, env=env) for _ in range(2)):
        assert (again.returncode, again.stdout) == (0, first.stdout)
        assert without_log(again.stderr) == without_log(first.stderr)
    assert all(entry.read_bytes() != b"damaged" for entry in programs)


def test_a_cache_that_is_open_to_others_or_cannot_be_made_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("FBSTJAX_CACHE_DIR", str(tmp_path))
    private_folder().chmod(0o777)
    assert private_folder() is None
    monkeypatch.setenv("FBSTJAX_CACHE_DIR", str(tmp_path / "data.csv" / "cache"))
    assert private_folder() is None


def test_the_base_install_works_and_names_each_missing_extra():
    script = """
import io, sys, zipfile
for name in "matplotlib sklearn arviz blackjax openpyxl dask pandas polars chex".split():
    sys.modules[name] = None
import fbstjax as fb
with zipfile.ZipFile(book := io.BytesIO(), "w") as archive:
    archive.writestr("xl/workbook.xml", "")
for feature in (
    lambda: fb.plot, lambda: fb.sklearn, lambda: fb.to_arviz(None),
    lambda: fb.compare_families(0, [1.0, 2.5, 4.0]),
    lambda: fb.read_table(io.BytesIO(book.getvalue())),
):
    try:
        feature()
    except fb.MissingExtraError as error:
        print(str(error).split()[-1])
"""
    run = run_python("-c", script)
    extras = ("plot", "sklearn", "arviz", "blackjax", "excel")
    assert run.stdout.split() == [f'".[{extra}]"' for extra in extras], run.stderr


def test_a_missing_extra_is_reported_before_the_work(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["select", "faithful", "--plot", "fit.png"]) == 2
    assert capsys.readouterr().out == ""
