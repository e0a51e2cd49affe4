"""Run the benchmarks that docs/benchmarks.md lists, and write its tables and the README's figures.

Run again, it goes on with the parts that are missing. It needs 60 GB of disk.
"""

import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks import chart, harness, headline, made_up, publish


def parse():
    options = harness.parser(__doc__)
    add = options.add_argument
    add("--results", type=Path, default=publish.ROOT / "build" / "benchmarks")
    add("--only", nargs="+", metavar="NAME", help="modules or module.parts; the docs then stay")
    args = options.parse_args()
    if args.data is None and not args.quick:
        options.error("--data is needed, unless --quick makes up its own")
    return args


def run(part, args, results, stores):
    """In a process of its own, so that no part inherits another's threads or memory."""
    flags = {"--data": args.data, "--scratch": args.scratch, "--threads": args.threads}
    flags |= {"--parts": part.name, "--results": results, "--stores": stores}
    words = [str(word) for flag in flags.items() if flag[1] is not None for word in flag]
    words += ["--avx2"] * part.avx2 + ["--quick"] * args.quick
    began = time.perf_counter()
    subprocess.call([sys.executable, "-m", f"benchmarks.{part.module}", *words], cwd=publish.ROOT)
    print(f"\n{part.file(results).stem} took {time.perf_counter() - began:.0f} s", flush=True)


def main():
    args, page = parse(), publish.PAGE.read_text(encoding="utf-8")
    about = publish.about_run(args.threads)
    results = args.results.resolve() / publish.run_key(about, args.quick, args.data is None)
    stores = (args.scratch or results).resolve() / "snstream-stores"
    for folder in (results, stores):
        folder.mkdir(parents=True, exist_ok=True)
    args.data = (args.data or made_up.write_sets(results / "data")).resolve()
    parts = [p for p in publish.parts_of(page) if not (p.adds_nothing or (args.quick and p.avx2))]
    if args.only:
        parts = [p for p in parts if {p.module, f"{p.module}.{p.name}"} & set(args.only)]
        named = (publish.Part.named(name) for name in args.only if "." in name)
        parts += [part for part in named if part not in parts]  # a check that has no table
    for part in parts:
        if not part.file(results).exists():
            run(part, args, results, stores)
    if failed := [p.file(results).stem for p in parts if not p.file(results).exists()]:
        sys.exit(f"failed: {', '.join(failed)}. The same command goes on with those")
    shutil.rmtree(stores)
    home = results if args.quick or args.only else publish.PAGE.parent
    page = publish.filled(publish.PAGE.read_text(encoding="utf-8"), results, about)
    (home / publish.PAGE.name).write_text(page, encoding="utf-8")
    if not (args.only or args.quick):
        chart.draw(results, home / "comparison.png")
        figures = headline.text(results, args.threads)
        readme = publish.with_blocks(publish.README.read_text(encoding="utf-8"), lambda _: figures)
        publish.README.write_text(readme, encoding="utf-8")
    print(f"\nwrote {home / publish.PAGE.name}")


if __name__ == "__main__":
    main()
