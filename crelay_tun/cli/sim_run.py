"""Runs `sim`'s experiment, and shows and saves its results."""

import contextlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from crelay_tun.cli import terminal
from crelay_tun.host.errors import UserError, plain

if TYPE_CHECKING:
    from crelay_tun.lab.sim.experiment import Experiment


def check_outputs(html: Path | None, svg: Path | None, topology: Path | None) -> None:
    """Find out before a long run that its plots could not be saved."""
    if (html or svg) and not importlib.util.find_spec("matplotlib"):
        raise UserError("plots need matplotlib; run: pip install matplotlib")
    with _writing():
        if svg:
            svg.mkdir(parents=True, exist_ok=True)
            if not os.access(svg, os.W_OK):
                raise UserError(f"cannot write in {svg}; give --svg another folder")
        if html:
            existed = os.path.lexists(html)
            html.open("a").close()
            if not existed:
                html.unlink()
            elif topology and html.samefile(topology):
                raise UserError(f"--html would overwrite {topology}; give another name")


@contextlib.contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"cannot write {error.filename or 'the plots'}: {error.strerror}; give another path") from None


def run_and_show(experiment: "Experiment", jobs: int, json: bool, html: Path | None, svg: Path | None) -> None:
    from concurrent.futures import BrokenExecutor

    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    from crelay_tun.lab.sim import summary
    from crelay_tun.lab.sim.experiment import run

    for note in experiment.cases[0].meshes[0].assumptions:
        print("Assumed:", plain(note), file=sys.stderr)
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Simulating", total=1)
        try:
            result = summary.document(experiment, run(experiment, jobs, lambda done: bar.update(task, completed=done)))
        except BrokenExecutor:
            raise UserError("a simulation process was killed, perhaps for lack of memory; lower --jobs") from None

    try:  # a long run's result survives either a full disk or a closed pipe
        if html or svg:
            _save(experiment, result, html, svg)
    finally:
        _show(result, experiment.sweep, json)


def _save(experiment: "Experiment", result: terminal.Json, html: Path | None, svg: Path | None) -> None:
    from crelay_tun.lab.sim.page import Page

    page = Page(experiment, result)
    with _writing():
        if html:
            html.write_text(page.html(), encoding="utf-8")
        if svg:
            page.save_plots(svg)


def _show(result: terminal.Json, sweep: bool, json: bool) -> None:
    from crelay_tun.lab.sim import tables

    cases = result["cases"]
    if sweep:
        parts = [([tables.sweep(cases)], [line for case in cases for line in tables.faults(case)])]
    else:
        parts = [(tables.tables(case), tables.notes(case)) for case in cases]
    with contextlib.redirect_stdout(sys.stderr if json else sys.stdout):
        print(tables.describe(result["settings"]))
        for shown, notes in parts:
            for table in shown:
                print(f"\n{plain(table.title)}")
                terminal.print_columns([table.header, *table.rows])
            for note in notes:
                print(note)
    if json:
        terminal.print_json(result)
