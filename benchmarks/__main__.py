"""Run every benchmark, each in a process of its own. It takes about an hour, and 40 GB of disk."""

import subprocess
import sys

from benchmarks import common

ALL = "startup", "passes", "fits", "quality", "refits", "sparse", "stores", "cluster", "kills"

common.parser(__doc__).parse_args()
failed = [
    n for n in ALL if subprocess.call([sys.executable, "-m", f"benchmarks.{n}", *sys.argv[1:]])
]
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
