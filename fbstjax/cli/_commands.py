"""What each command does. The statistics all live in the library."""

import argparse
import gc
import io
import json
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fbstjax._errors import FBSTWarning, InputError, MissingExtraError, check_sizes, import_extra
from fbstjax._files import atomic_write
from fbstjax._report._write import report_suffix, write_report
from fbstjax.analysis._arguments import Options
from fbstjax.analysis._measurements import make_plan, run_selection
from fbstjax.analysis._select import check_numbers
from fbstjax.analysis.classes._results import ClassSelection
from fbstjax.analysis.classes._select import plan_for, selection_for
from fbstjax.analysis.classes._tables import roles_of
from fbstjax.analysis.inputs._coded import Roles
from fbstjax.analysis.inputs._convert import as_table
from fbstjax.analysis.inputs._declared import NOTHING, Declared
from fbstjax.analysis.inputs._gaps import gap_notes
from fbstjax.analysis.inputs._marking import fully_marked
from fbstjax.analysis.inputs._table import Table, keeping, listed, without_empty_rows
from fbstjax.analysis.results._display import count, visible
from fbstjax.analysis.results._labelling import Labelling
from fbstjax.analysis.results._selection import Selection
from fbstjax.cli._cache import compilation_cache
from fbstjax.cli._log import RunLog
from fbstjax.cli._parser import build_parser
from fbstjax.io import datasets
from fbstjax.io._labels import delimited_bytes, labels_suffix, write_delimited, write_labels
from fbstjax.io._read import read_file, refuse_unused
from fbstjax.io._store import load, save
from fbstjax.io._summary import summary

_DIALECT = ("delimiter", "decimal", "encoding", "header", "skip_rows", "sheet", "missing")
_TEST = (
    "prior", "alpha", "critical", "n_replicates", "n_chains", "n_draws", "max_draws", "covariance",
    "tails", "reduce",
)  # fmt: skip
Result = Selection | ClassSelection
_FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tiff", ".eps")


def _roles(arguments: argparse.Namespace, fit: Labelling | None = None) -> Roles | None:
    """For a fit, words are read as they stand, and get its codes when the rows are labelled."""
    if fit is not None:
        return Roles("any") if isinstance(fit, ClassSelection) else None
    return roles_of(arguments.family, arguments.categorical, arguments.response, arguments.subject)


def _number_or_name(text: str) -> float | str | None:
    try:
        return float(text) if text else None
    except ValueError:
        return text


def _limits(text: str) -> tuple[float | str | None, ...]:
    if text.count(":") != 1:
        raise InputError(f"--censored takes LOW:HIGH, of which one may be empty, not {text!r}")
    return tuple(map(_number_or_name, text.split(":")))


def _for_columns(option: str, words: list[str] | None, read: Callable[[str], Any]) -> Any:
    """One value for all columns, or NAME=VALUE for some."""
    if not words:
        return None
    names, signs, values = zip(*(word.rpartition("=") for word in words), strict=True)
    if signs == ("",):
        return read(values[0])
    if not all(signs):
        raise InputError(f"several values of {option} each need their column, as NAME=VALUE")
    return dict(zip(names, map(read, values), strict=True))


def _declared(arguments: argparse.Namespace, fit: Labelling | None) -> Declared:
    errors = _for_columns("--errors", arguments.errors, _number_or_name)
    said = Declared(
        arguments.weights, errors, _for_columns("--censored", arguments.censored, _limits)
    )
    return said.over(getattr(fit, "_declared", None) or NOTHING)


def _read(
    arguments: argparse.Namespace, fit: Labelling | None = None, roles: Roles | None = None
) -> Table:
    """The input. The columns of a saved result, `fit`, are looked for first."""
    name, columns = arguments.file, arguments.columns
    choice = {"counts": _one_or_each(arguments.counts), "exclude": arguments.exclude}
    choice["roles"] = roles or _roles(arguments, fit)
    marks = _declared(arguments, fit)
    dialect = {option: getattr(arguments, option) for option in _DIALECT}
    if name in datasets._COLUMNS and not Path(name).is_file():
        refuse_unused("a bundled data set", **dialect | {"skip_rows": arguments.skip_rows or None})
        table = replace(
            as_table(getattr(datasets, name)()), columns=datasets._COLUMNS[name], _named=True
        )
        return as_table(table, columns, **choice, declared=marks)
    if name == "-" and sys.stdin.isatty():
        raise InputError("'-' reads standard input, but nothing is piped in")
    if fit is not None:
        dialect |= {"fitted": fit.columns if fit._named else None, "width": len(fit.columns)}
    table = read_file(name, columns, arguments.drop_missing, **choice, **dialect, marks=marks)
    return without_empty_rows(fully_marked(table) if arguments.drop_missing else table)


def _same_file(first: Path, second: Path) -> bool:
    with suppress(OSError):
        return first.samefile(second)
    return first.resolve() == second.resolve()


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse now whatever would lose data, or fail after the work is done."""
    taken = {"the input": Path("/dev/stdin" if arguments.file == "-" else arguments.file)}
    if arguments.command == "predict":
        taken["the saved result"] = arguments.result
    elif arguments.probabilities and not arguments.labels:
        raise InputError("--probabilities adds columns to the labels file; give --labels too")
    for option in ("plot", "labels", "save", "report"):
        if (path := getattr(arguments, option, None)) is None:
            continue
        for what, other in taken.items():
            if _same_file(path, other):
                raise InputError(f"--{option} {path} would overwrite {what}; choose another name")
        taken[f"the output of --{option}"] = path
        if path.is_dir():
            raise InputError(f"--{option} {path} is a folder; give a file name")
        if not path.parent.is_dir():
            raise InputError(f"--{option}: the folder {path.parent} does not exist")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"--{option}: no permission to write {path}")
    if arguments.labels:
        labels_suffix(arguments.labels)
    if getattr(arguments, "report", None):
        report_suffix(arguments.report)
    if getattr(arguments, "plot", None):
        import_extra("matplotlib", "plot", "--plot")
        if arguments.plot.suffix.lower() not in _FIGURES:
            raise InputError(f"--plot {arguments.plot}: end the name in .png, .pdf or .svg")


def _plot(result: Result, path: Path) -> None:
    from matplotlib.figure import Figure

    from fbstjax import plot

    with atomic_write(path) as file:
        plot.summary(result, figure=Figure()).savefig(file, format=path.suffix[1:].lower(), dpi=130)


def _one_or_each(values: list[Any] | None) -> Any:
    return values[0] if values and len(values) == 1 else values


def _check_groups(arguments: argparse.Namespace) -> None:
    if arguments.groups is None:
        return
    check_sizes(groups=(arguments.groups, 1))
    if arguments.groups > (most := arguments.components or arguments.max_components):
        raise InputError(
            f"groups are joined from components, so --groups {arguments.groups} needs more than "
            f"{count(most, 'component')}"
        )


def _grouped(result: Result, groups: int | None) -> Result:
    return result if groups is None else result.with_groups(groups)


def _outside(arguments: argparse.Namespace) -> Table | None:
    """Reads the columns of --relate, and leaves them out of the fit."""
    if arguments.stability is not None:
        check_sizes(stability=(arguments.stability, 1))
    if arguments.json and not arguments.report and (arguments.relate or arguments.stability):
        raise InputError("the JSON summary has no place for --relate or --stability; give --report")
    if not arguments.relate:
        return None
    if arguments.file == "-":
        raise InputError("--relate reads the input twice, so it needs a file and not '-'")
    changes = {"columns": arguments.relate, "drop_missing": False}
    unsaid = dict.fromkeys(("counts", "exclude", "weights", "errors", "censored"))
    table = _read(argparse.Namespace(**vars(arguments) | changes | unsaid), roles=Roles("any"))
    arguments.exclude = [*dict.fromkeys([*(arguments.exclude or ()), *table.columns])]
    return table


def _by_line(outside: Table, table: Table) -> Table:
    """With the rows of `table`. Only that reading has left out the rows of totals."""
    if outside._lines is None or table._lines is None:
        return outside
    kept = keeping(outside, np.isin(outside._lines[outside.rows], table._lines))
    rows = np.searchsorted(table._lines, outside._lines[kept.rows])
    return replace(kept, rows=rows, n_dropped=table._n_input - len(rows), _lines=table._lines)


def _write_up(arguments: argparse.Namespace, result: Result, outside: Table | None) -> None:
    relation = stability = None
    if outside is not None and result.n_groups == 1:
        print("fbstjax: there is one group, so --relate has nothing to compare", file=sys.stderr)
    elif outside is not None:
        relation = result.relate(outside)
    if arguments.stability:
        stability = result.stability(n_subsamples=arguments.stability)
    if arguments.report:
        write_report(result, arguments.report, relation=relation, stability=stability)
    for table in () if arguments.json else filter(None, (relation, stability)):
        print(f"\n{table}")


def _select(arguments: argparse.Namespace) -> None:
    check_numbers(arguments.max_components, arguments.components)
    _check_groups(arguments)
    outside = _outside(arguments)
    table, roles, log = _read(arguments), _roles(arguments), RunLog()
    options = Options(
        scale=_one_or_each(arguments.scale),
        rounding=arguments.rounding,
        look_ahead=arguments.look_ahead,
        **{option: getattr(arguments, option) for option in _TEST},
    )
    run: Callable[..., Result] = run_selection if roles is None else selection_for
    if roles is None:
        plan = make_plan(arguments.seed, table, options, None)
    else:
        plan = plan_for(arguments.seed, table, roles, arguments.family, options, None)
    try:
        result = run(plan, arguments.max_components, arguments.components, log.add)
    except KeyboardInterrupt:
        # A program that reads JSON should get a whole summary or nothing.
        print(log, file=sys.stderr if arguments.json else sys.stdout, flush=True)
        raise
    result = _grouped(result, arguments.groups)
    try:
        print(json.dumps(summary(result), indent=2) if arguments.json else result, flush=True)
    finally:  # A reader that closes the pipe early should not cost the files.
        if arguments.save:
            save(result, arguments.save)
        if arguments.labels:
            write_labels(result, table, arguments.labels, probabilities=arguments.probabilities)
        if arguments.plot:
            _plot(result, arguments.plot)
    _write_up(arguments, result, None if outside is None else _by_line(outside, table))


def _predict(arguments: argparse.Namespace) -> None:
    result = load(arguments.result)
    if not isinstance(result, Selection | ClassSelection):
        raise InputError(f"{arguments.result} holds a {type(result).__name__}, not a Selection")
    result = _grouped(result, arguments.groups)
    table = _read(arguments, result)
    if arguments.columns:
        # Columns chosen by hand stand for the fit's, in order, whatever their names.
        table = replace(table, _named=False)
    if arguments.labels:
        write_labels(result, table, arguments.labels, probabilities=arguments.probabilities)
    elif isinstance(sys.stdout, io.TextIOWrapper) and not (
        sys.stdout.isatty() or sys.stdout.encoding.lower() in ("utf-8", "utf8")
    ):
        # The console's code page may lack the user's letters, and a file or a pipe need not use it.
        sys.stdout.buffer.write(
            delimited_bytes(result, table, probabilities=arguments.probabilities)
        )
    else:
        write_delimited(result, table, sys.stdout, probabilities=arguments.probabilities)
    n_dropped = table.n_dropped - table._n_totals
    dropped = f" ({n_dropped:,} dropped for missing values)" if n_dropped else ""
    used = f"Labelled {count(len(table), 'row')}{dropped}; columns: {listed(table.columns)}"
    # Rows need not be independent to be labelled.
    doubts = [doubt.text for doubt in table._doubts if doubt.kind != "rows"]
    print(
        *map(visible, (used, *table.notes, *gap_notes(table), *doubts)),
        sep="\n",
        file=sys.stderr,
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, or 2 for a mistake in the input or the arguments."""
    arguments = build_parser().parse_args(argv)
    if argv is None:
        gc.freeze()  # As a process: JAX's many modules need no collecting.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _check_outputs(arguments)
        with compilation_cache():
            warnings.simplefilter("ignore", FBSTWarning)  # They are printed with the result.
            (_select if arguments.command == "select" else _predict)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, MissingExtraError, OSError) as error:
        print(f"fbstjax: error: {visible(str(error))}", file=sys.stderr)
        return 2
    except MemoryError:
        print("fbstjax: error: out of memory; use fewer rows or columns", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        if argv is None:  # As a process: Python would wait for the threads in compiled code.
            with suppress(OSError):
                sys.stdout.flush()
            os._exit(130)
        return 130
    return 0
