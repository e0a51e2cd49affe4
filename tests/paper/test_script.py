import runpy
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"


@pytest.fixture
def reproduce(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.syspath_prepend(SCRIPTS)
        monkeypatch.setattr(sys, "argv", ["reproduce_paper.py", *map(str, arguments)])
        runpy.run_path(str(SCRIPTS / "reproduce_paper.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_the_simulations_need_no_data(reproduce):
    printed = reproduce("--quick", "--only", "estimation", "small-mix")
    assert printed.count("\n## ") == 5
    assert "nan" not in printed


def test_the_household_tables_hold_the_published_values(reproduce, shared_data):
    printed = reproduce("--data", shared_data, "--only", "household")
    assert "| female | 0.9544 | 0.2662 | 0.1352 | 95.7428 |" in printed
    assert "| SN-soft | 0.7385 | 0.8603 |" in printed


def test_missing_data_is_named_before_anything_runs(reproduce, tmp_path, capsys):
    with pytest.raises(SystemExit):
        reproduce("--data", tmp_path)
    printed = capsys.readouterr()
    assert "household.csv" in printed.err
    assert not printed.out
