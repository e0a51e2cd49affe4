"""Run every benchmark, each in a process of its own. They need 40 GB of disk."""

import subprocess
import sys
from pathlib import Path

from benchmarks import common

ALL = (
    *("startup", "passes", "fits", "stores", "quality", "sparse", "refits", "reports"),
    *("many", "topics", "curation", "cluster", "kills"),
)

options = common.parser(__doc__)
options.add_argument("--chart", type=Path, help="draw quality against time to this file")
args = options.parse_args()
given = {"--data": args.data, "--scratch": args.scratch, "--threads": args.threads}
failed = []
for name in ALL:
    flags = given | ({"--chart": args.chart} if name == "fits" else {})
    words = [str(word) for flag in flags.items() if flag[1] is not None for word in flag]
    if subprocess.call([sys.executable, "-m", f"benchmarks.{name}", *words]):
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
