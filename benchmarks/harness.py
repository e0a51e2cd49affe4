"""How a benchmark runs: its options, its parts, and the tables that they record.

Each is a module, run as `python -m benchmarks.NAME --data DIR`. A part is a function of the
options that fills tables.
"""

import argparse
import json
import os
import sys
from importlib.util import find_spec
from pathlib import Path

AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+f16c,+bmi,+bmi2,+popcnt,+sse4.1,+sse4.2,+ssse3",
    "OPENBLAS_CORETYPE": "Haswell",
    "FAISS_OPT_LEVEL": "avx2",
    "FAISS_SIMD_LEVEL": "AVX2",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}

_tables = []


class Options(argparse.Namespace):
    def pick(self, full, quick):
        return quick if self.quick else full

    def has(self, package):
        """Only a quick run does without a peer."""
        return not self.quick or find_spec(package) is not None


class Table:
    """Printed as Markdown row by row, as the results come."""

    def __init__(self, title, *columns):
        self.record = {"title": title, "columns": list(map(str, columns)), "rows": []}
        _tables.append(self.record)
        print(f"\n{as_markdown(self.record)}", flush=True)

    def row(self, *cells):
        self.record["rows"].append(list(map(str, cells)))
        print(_line(cells), flush=True)


def as_markdown(table):
    rule = "|---|" + "--:|" * (len(table["columns"]) - 1)
    lines = [_line(table["columns"]), rule, *map(_line, table["rows"])]
    return f"{table['title']}:\n\n" + "\n".join(lines)


def _line(cells):
    return "| " + " | ".join("n/a" if cell == "nan" else str(cell) for cell in cells) + " |"


def parser(description):
    options = argparse.ArgumentParser(description=description)
    add = options.add_argument
    add("--data", type=Path, help="the folder of minilm/, mpnet/, e5/ and classic3/")
    add("--scratch", type=Path, help="where to write large temporary stores")
    add("--threads", type=int, default=os.cpu_count())
    add("--quick", action="store_true", help="tiny sizes, to see that it runs")
    return options


def result_file(results, module, part, avx2):
    return results / f"{module}.{part}{'.avx2' * avx2}.json"


def run_parts(description, *parts):
    options, known = parser(description), {part.__name__: part for part in parts}
    add = options.add_argument
    add("--parts", nargs="+", choices=known, default=list(known))
    add("--avx2", action="store_true", help="hold all libraries to AVX2")
    add("--stores", type=Path, help="keep the large set's stores here, for the next run")
    add("--results", type=Path, help="record each part's tables in this folder")
    args = options.parse_args(namespace=Options())
    if args.data is None:
        options.error("--data is needed")
    if args.avx2 and not AVX2.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, {**os.environ, **AVX2})
    for name in args.parts:
        _tables.clear()
        known[name](args)
        if args.results:
            file = result_file(args.results, Path(sys.argv[0]).stem, name, args.avx2)
            file.with_suffix(".draft").write_text(json.dumps(_tables), encoding="utf-8")
            file.with_suffix(".draft").replace(file)
