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
PAGE, README = ROOT / "docs" / "benchmarks.md", ROOT / "README.md"
PEERS = """scikit-learn faiss-cpu superkmeans rabitqlib pylance umap-learn evoc bertopic semhash
dask-ml"""
_KERNELS = "AVX-512 VNNI", "AVX-VNNI", "AVX2", "ARM dot product"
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
        return self.avx2 and not _has_vnni()

    def file(self, results):
        return harness.result_file(results, *self)

    def tables(self, results):
        return json.loads(self.file(results).read_text(encoding="utf-8"))


def parts_of(page):
    return [Part.named(marker) for marker in _BLOCK.findall(page) if marker != "run"]


def filled(page, results, about):
    """The page with the tables of all parts that have a result. The others are emptied."""

    def text_of(marker):
        if marker == "run":
            return about
        part = Part.named(marker)
        if not part.file(results).exists():
            return "" if part.adds_nothing else "Not run."
        held = ", held to AVX2" if part.avx2 else ""
        tables = (table | {"title": table["title"] + held} for table in part.tables(results))
        return "\n\n".join(map(harness.as_markdown, tables))

    return with_blocks(page, text_of)


def with_blocks(page, text_of):
    """Each block gets the text for its marker."""

    def block(match):
        return f"<!-- {match[1]} -->\n{text_of(match[1])}".rstrip() + "\n\n<!-- end -->"

    return _BLOCK.sub(block, page)


def about_run(threads):
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    peers = ", ".join(f"{name} {_version(name)}" for name in PEERS.split())
    timed = {_instructions(), "AVX2"} if _has_vnni() else {_instructions()}
    untimed = [name for name in _KERNELS if name not in timed]
    return (
        f"- **Code:** {_commit()}\n"
        f"- **Processor:** {processor()}; {threads} threads, {memory:.0f} GiB\n"
        f"- **Not timed:** the kernels for {', '.join(untimed)}\n"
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


def processor():
    return f"{_model_name()} with {_instructions()}"


def _instructions():
    from snstream.kernels.sweeps.packing import screen_instructions

    return screen_instructions() or "no integer kernels"


def _has_vnni():
    return "VNNI" in _instructions()


def _model_name():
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
