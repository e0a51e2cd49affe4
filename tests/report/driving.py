"""Ways to use the product as people do: the command, a page of the docs, a browser."""

import os
import re
import shlex
import shutil
from contextlib import contextmanager

from typer.testing import CliRunner

from snstream.cli import app

_QUIET_BROWSER = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


def snstream(*arguments):
    """Run the command in this process, and return what it printed."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def run_page(path, scheduler=None):
    """Run a page's Python blocks and commands in order, and return the names that they made.

    `scheduler` takes the place of any Dask scheduler's address.
    """
    names, text = {}, re.sub(r"tcp://[\w.:]+", str(scheduler), path.read_text(encoding="utf-8"))
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S)
    for language, block in blocks:
        if language == "python":
            exec(block, names)
        elif language == "console":
            for program, words in re.findall(r"^\$ (snstream|cd) (.*)", block, re.M):
                (os.chdir if program == "cd" else snstream)(*shlex.split(words))
    return names


def find_chromium():
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def launched_chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=find_chromium(), args=_QUIET_BROWSER)
