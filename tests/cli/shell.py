"""Run the command in this process, as a shell would."""

import io
import shlex
import signal
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest.mock import patch

import pytest

from snstream.cli import main


class Outcome(NamedTuple):
    status: int
    stdout: str
    stderr: str


def attempt(line):
    stdout, stderr, handler = io.StringIO(), io.StringIO(), signal.getsignal(signal.SIGTERM)
    with (
        patch.object(sys, "argv", ["snstream", *shlex.split(line)]),
        warnings.catch_warnings(action="default"),
        redirect_stdout(stdout),
        redirect_stderr(stderr),
        pytest.raises(SystemExit) as ending,
    ):
        main()
    signal.signal(signal.SIGTERM, handler)
    status = ending.value.code or 0
    if isinstance(status, str):  # the interpreter would print it
        return Outcome(1, stdout.getvalue(), f"{stderr.getvalue()}{status}\n")
    return Outcome(status, stdout.getvalue(), stderr.getvalue())


def succeed(line):
    outcome = attempt(line)
    assert outcome.status == 0, outcome.stderr
    return outcome


def facts_in(text):
    """The lines that pair a name with a value."""
    pairs = (line.partition("  ") for line in text.splitlines())
    return {name: value.strip() for name, _, value in pairs}
