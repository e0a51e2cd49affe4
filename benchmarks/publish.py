"""The page of figures: which parts it asks for, where they were measured, and its tables.

A part's tables stand between `<!-- module.part -->` and `<!-- end -->`. One that is held to AVX2
has `.avx2` after its name, and runs only on a processor that has more.
"""

import hashlib
import json
import os
import platform
import re
import subprocess
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import NamedTuple

from benchmarks import harness

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
PEERS = "scikit-learn faiss-cpu superkmeans rabitqlib pylance umap-learn evoc semhash dask-ml"
_BLOCK = re.compile(r"^<!-- ([\w.]+) -->\n.*?^<!-- end -->", re.M | re.S)


class Part(NamedTuple):
    module: str
    name: str
    avx2: bool

    @classmethod
    def named(cls, marker):
        module, name, *held = marker.split(".")
        return cls(module, name, bool(held))

    @property
    def adds_nothing(self):
        from snstream.kernels.sweeps.packing import screen_instructions

        return self.avx2 and "VNNI" not in (screen_instructions() or "")

    def file(self, results):
        return harness.result_file(results, *self)

    def tables(self, results):
        return json.loads(self.file(results).read_text(encoding="utf-8"))


def parts_of(page):
    return [Part.named(marker) for marker in _BLOCK.findall(page) if marker != "run"]


def filled(page, results, about):
    """The page with the tables of all parts that have a result. The others are emptied."""

    def block(match):
        text = about
        if match[1] != "run":
            part = Part.named(match[1])
            tables = part.tables(results) if part.file(results).exists() else []
            tables = [t | {"title": t["title"] + ", held to AVX2" * part.avx2} for t in tables]
            text = "\n\n".join(map(harness.as_markdown, tables))
            if not (text or part.adds_nothing):
                text = "Not run."
        return f"<!-- {match[1]} -->\n{text}".rstrip() + "\n\n<!-- end -->"

    return _BLOCK.sub(block, page)


def about_run(threads):
    from snstream.kernels.sweeps.packing import screen_instructions

    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    peers = ", ".join(f"{name} {_version(name)}" for name in PEERS.split())
    return (
        f"- **Code:** {_commit()}\n"
        f"- **Processor:** {_processor()}, {screen_instructions() or 'no integer kernels'}; "
        f"{threads} threads, {memory:.0f} GiB\n"
        f"- **Peers:** {peers}"
    )


def run_key(*facts):
    """Results serve again only for the same package, machine, peers and options."""
    digest = hashlib.sha256(repr(facts).encode())
    for file in sorted((ROOT / "snstream").rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


def _commit():
    """The last one that changed the package."""

    def git(*words):
        done = subprocess.run(["git", *words, "--", "snstream"], cwd=ROOT, capture_output=True)
        return done.stdout.decode().strip()

    changed = ", with uncommitted changes" * bool(git("status", "--porcelain"))
    return f"commit {git('log', '-1', '--format=%h') or 'unknown'}{changed}"


def _processor():
    if not (info := Path("/proc/cpuinfo")).exists():
        return platform.processor()
    facts = dict(re.findall(r"^(.*?)\s*: (.*)$", info.read_text(), re.M))
    if "model name" not in facts:
        return platform.machine()
    return "{model name} (family {cpu family}, model {model})".format_map(facts)


def _version(name):
    try:
        return version(name)
    except PackageNotFoundError:
        return "absent"
