"""The snstream command. Each command imports what it needs when it runs, so help is instant."""

import atexit
import gc
import io
import os
import re
import signal
import sys
import warnings
from functools import cache
from typing import Any

import typer

from snstream import __version__
from snstream.cli import (
    convert,
    dedup,
    demo,
    fit,
    info,
    listing,
    merge,
    name,
    predict,
    report,
    sample,
    select,
    split,
    topics,
    update,
)

app = typer.Typer(
    help="Cluster embedding sets far larger than memory.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_MODELLING = demo, fit, topics, predict, update, listing, name, merge, select, report
for _module in (*_MODELLING, dedup, sample, split, convert, info):
    app.command("list" if _module is listing else _module.__name__.rpartition(".")[2])(_module.run)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"snstream {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    pass


def main() -> None:
    """Exit with 0 on success, 1 for bad data or a failure, 2 for bad usage, 130 on Ctrl-C."""
    warnings.showwarning = _show_warning
    if isinstance(sys.stdout, io.TextIOWrapper):  # titles may be in any script
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are removed
    # Importing SciPy, scikit-learn and Numba makes a million objects that live to the end. At
    # Python's defaults the collector sweeps them again and again, and once more at exit.
    gc.set_threshold(100_000, 5, 5)
    atexit.register(gc.freeze)
    try:
        try:
            app(prog_name="snstream")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`; the interpreter's last flush must not complain
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (ValueError, OSError, MemoryError) as error:
        from snstream.io.storage.places import without_credentials

        cause = re.sub(r"\[Errno \d+\] ", "", without_credentials(str(error)))
        sys.exit(f"error: {cause or 'out of memory'}")


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _show_once(str(message))


@cache
def _show_once(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)
