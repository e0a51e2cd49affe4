"""Set up .venv and run the demo or the tests. It needs only Python 3.11 or newer.

python3 scripts/bootstrap.py demo [options of `snstream demo`]
python3 scripts/bootstrap.py test [options of pytest]
python3 scripts/bootstrap.py lint
python3 scripts/bootstrap.py setup
"""

from __future__ import annotations

import argparse
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

_COMPILE_KERNELS = """
import numpy, scipy.sparse, snstream
rows = numpy.random.default_rng(0).standard_normal((4000, 48))
for X in rows[:400], scipy.sparse.csr_array(rows[:400]):
    snstream.SphericalNormalMixture(40, random_state=0).fit(X)
snstream.SphericalNormalMixture(400, recall=0.9, random_state=0).fit(rows)
snstream.TopicMixture(random_state=0).fit(rows[:400])
snstream.find_duplicates(rows[:400])
"""


def demo(arguments: list[str]) -> None:
    install("distributed")  # for the README's example of a Dask job
    run(PYTHON, "-m", "snstream", "demo", *arguments)


def test(arguments: list[str]) -> None:
    install("test")
    say("compiling the kernels, so that the test workers need not each do it")
    run(PYTHON, "-W", "ignore", "-c", _COMPILE_KERNELS)
    workers = str(min(os.cpu_count() or 1, 2))
    # By default the files with the fewest tests go last, but those are the slowest.
    order = "--dist", "loadfile", "--no-loadscope-reorder"
    run(PYTHON, "-m", "pytest", "-n", workers, *order, *arguments)


def setup(_: list[str]) -> None:
    install("test,lint")  # mypy reads the types of the optional packages too


def lint(arguments: list[str]) -> None:
    setup([])
    run(PYTHON, "-m", "ruff", "check", *arguments)
    run(PYTHON, "-m", "ruff", "format", "--check")
    run(PYTHON, "-m", "mypy")


def install(extras: str) -> None:
    """Install the checkout with these extras, unless its present requirements are there."""
    if not PYTHON.exists() or not any(PYTHON.parent.glob("pip*")):
        say(f"creating {VENV}")  # or completing one that was cut short, or made without pip
        run(sys.executable, "-m", "venv", VENV)
    digest = hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    wanted = {f"{digest}:{extra}" for extra in ["", *extras.split(",")]}
    record = VENV / "snstream-installed.txt"
    present = set(record.read_text().split()) if record.exists() else set()
    if not wanted <= present:
        say("installing snstream and what it needs; this takes a minute or two")
        target = f".[{extras}]" if extras else "."
        if not installed_by_uv(target):
            # Most of what is installed is never imported, so it is not compiled in advance.
            run(PYTHON, "-m", "pip", "install", "--quiet", "--no-compile", "--editable", target)
        current = {entry for entry in present if entry.startswith(digest)}
        record.write_text("\n".join(sorted(wanted | current)))


def installed_by_uv(target: str) -> bool:
    """uv takes a fraction of pip's time, so it has the first try where .venv holds it."""
    if not (uv := shutil.which("uv", path=PYTHON.parent)):
        return False
    command = [uv, "pip", "install", "--quiet", "--python", PYTHON, "--editable", target]
    if failed := subprocess.call(command, cwd=ROOT):
        say("uv could not install the packages, so pip will")
    return not failed


def run(*command: str | Path) -> None:
    if status := subprocess.call(command, cwd=ROOT):
        sys.exit(status)


def say(message: str) -> None:
    print(f"bootstrap: {message}", file=sys.stderr, flush=True)


def main() -> None:
    tasks = {"demo": demo, "test": test, "lint": lint, "setup": setup}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=tasks)
    task = parser.parse_args(sys.argv[1:2]).task
    if sys.version_info < (3, 11):  # noqa: UP036 (any python3 may start this script)
        sys.exit(f"snstream needs Python 3.11 or newer, but this is {sys.version.split()[0]}")
    try:
        tasks[task](sys.argv[2:])
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
