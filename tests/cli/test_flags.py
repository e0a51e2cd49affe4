"""Each flag takes effect, or is named as not applying."""

import pytest
from typer.main import get_command

from snstream.cli import app
from tests.cli.shell import attempt, succeed

# These set an option of the estimators, and tests/estimators/test_options.py takes them from there.
OPTIONS = """--clusters --topics --model --concentration --assignment --init --max-iter --tol
    --balanced --seed --skip-invalid --recall --half-life --memory --threads --checkpoint --quiet
    --min-topic-size --level --effort"""
# These apply wherever a command has them.
ALWAYS = """--output --labels --report --plot --force --json --storage-options --scheduler --resume
    --grow --full --missing --allow-foreign --titles --changes --rows --weight-column"""
FIT = "fit rows.npy -k 3 -o model.npz -q"
NAMED = [
    ("--top", f"{FIT} --top 2", 1),
    ("--outliers", f"{FIT} --outliers 0.1", 1),
    ("--concentration", f"{FIT} --model spherical-kmeans --concentration shared", 1),
    ("assignment", f"{FIT} --balanced --init random --assignment stochastic", 0),
    ("--texts", "topics rows.npy -o model.npz --texts texts.txt", 1),
    ("--text-column", "topics rows.npy -o model.npz --text-column text", 1),
    ("--with", f"{FIT} --with text", 1),
    ("--text-column", "update fitted.npz rows.npy --text-column text", 1),
    ("--levels", "topics rows.npy -o model.npz --levels", 1),
    ("--map", "topics rows.npy -o model.npz --map", 1),
    ("--top", "update fitted.npz rows.npy --top 2", 1),
    ("--outliers", "update fitted.npz rows.npy --outliers 0.1", 1),
    ("--column", "info fitted.npz --column vector", 1),
    ("--id-column", "info fitted.npz --id-column id", 1),
    ("--bits", "info --bits", 1),
]


def test_every_flag_of_the_modelling_commands_is_decided():
    commands = get_command(app).commands
    names = "demo", "fit", "topics", "predict", "update", "merge", "select", "info", "list", "name"
    flags = {flag for name in names for each in commands[name].params for flag in each.opts}
    decided = {*OPTIONS.split(), *ALWAYS.split(), *(case[0] for case in NAMED)}
    assert {flag for flag in flags if flag.startswith("--")} - decided == set()


@pytest.mark.usefixtures("truth")
@pytest.mark.parametrize(("flag", "line", "status"), NAMED)
def test_a_flag_that_cannot_apply_is_named(flag, line, status):
    outcome = attempt(line)
    assert outcome.status == status
    assert outcome.stderr.startswith("error" if status else f"warning: {flag} does not apply")
    assert flag in outcome.stderr


@pytest.mark.usefixtures("truth")
@pytest.mark.parametrize("line", [FIT, "update fitted.npz rows.npy -q", "info fitted.npz"])
def test_defaults_are_not_warned_of(line):
    assert succeed(line).stderr == ""
