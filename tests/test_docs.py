"""The examples in the README, the docs and the docstrings run, and the API page is complete."""

import doctest
import importlib
import re
import shlex
import shutil
from decimal import Decimal

import pytest

import fbstjax as fb
from fbstjax.cli import main
from fbstjax.cli._parser import build_parser
from tests.helpers import DATA, ROOT, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


NUMBER = r"\d+\.\d+(?:e-\d+)?|\de-\d+"


def same_output(printed, shown):
    """The same words and numbers. Another processor may round its way to other draws, so a share
    may move by two standard errors of 512 of them, and any number in its last digit."""
    if re.sub(NUMBER, "#", printed).split() != re.sub(NUMBER, "#", shown).split():
        return False
    pairs = zip(*(map(Decimal, re.findall(NUMBER, text)) for text in (printed, shown)), strict=True)
    return all(
        abs(a - b) <= Decimal(10) ** b.as_tuple().exponent + 2 * (b * (1 - min(b, 1)) / 512).sqrt()
        for a, b in pairs
    )


def test_outputs_are_compared_closely():
    assert same_output("against 0.004 at 3e-05", "against  0.003 at 2e-05")
    assert not same_output("against 0.09", "against 0.003")
    assert not same_output("mean 5.02", "mean 5.00")
    assert not same_output("0  accept 3", "40  accept 3")
    assert not same_output("accept 3", "accept 2")


def blocks(page, *languages, slow=False):
    """The code blocks that follow a line `<!-- slow -->`, or else all the others."""
    pattern = rf"^(<!-- slow -->\n)?```(?:{'|'.join(languages)})\n(.*?)^```"
    found = re.findall(pattern, page.read_text(), re.S | re.M)
    return [code for mark, code in found if bool(mark) == slow]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python", "console")], ids=lambda p: p.stem
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FBSTJAX_CACHE_DIR", "")
    for name in ("data.csv", "new.csv"):
        shutil.copy(DATA / "faithful.csv", name)
    for block in blocks(page, "console"):
        for command, shown in re.findall(r"^\$ fbstjax (.*)\n((?:(?!\$ ).*\n)*)", block, re.M):
            assert main(shlex.split(command)) == 0
            assert not shown or same_output(capsys.readouterr().out, shown)
            capsys.readouterr()
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python", slow=True)], ids=lambda p: p.stem
)
def test_slow_examples_run(page):
    for block in blocks(page, "python", slow=True):
        run = run_python("-c", block, env={"XLA_FLAGS": None})
        assert run.returncode == 0, run.stderr


def test_only_slow_examples_compile_the_pure_default():
    assert any("fb.pure." in block for block in blocks(PAGES[0], "python", slow=True))
    assert [p.name for p in PAGES if any("fb.pure." in b for b in blocks(p, "python"))] == []


@pytest.mark.parametrize(
    "module", ["fbstjax.gaussian.calls._density", "fbstjax.gaussian.calls._evidence"]
)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_public_name_and_option_is_documented():
    api, command_line = (
        (ROOT / "docs" / name).read_text() for name in ("api.md", "command-line.md")
    )
    names = [
        name
        for module in (fb, fb.families, fb.general, fb.plot, fb.pure, fb.sklearn, fb.datasets)
        for name in module.__all__
    ]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", api)] == []
    options = vars(build_parser().parse_args(["select", "x"])).keys() - {"command", "file"}
    assert [name for name in options if f"--{name.replace('_', '-')}" not in command_line] == []
