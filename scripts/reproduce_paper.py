"""Rerun the experiments of Kisung You's paper on the spherical normal distribution.

The results go to standard output as Markdown tables. docs/paper.md discusses them.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from paper import estimation, real, simulated

_SIMULATED = "estimation", "small-mix", "large-mix"
_FILES = {"household": "household.csv", "classic3": "classic3/counts.npz"}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="the folder that holds household.csv and classic3/")
    add("--quick", action="store_true", help="one repeat of a few settings, as a trial")
    add("--repeats", type=int, default=20, help="samples for each setting of the estimation study")
    add("--only", nargs="+", choices=[*_SIMULATED, *_FILES], help="the experiments to run")
    options = parser.parse_args()
    options.only = options.only or [*_SIMULATED, *_FILES]
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    for name, file in _FILES.items():
        if name in options.only and not (options.data and (options.data / file).is_file()):
            parser.error(f"{name} needs --data, a folder that holds {file}; or choose with --only")
    return options


def main() -> None:
    options = parse_options()
    repeats, runs = (1, 1) if options.quick else (options.repeats, 10)
    experiments = {
        "estimation": lambda: estimation.run(repeats, options.quick),
        "small-mix": lambda: simulated.small_mix(runs),
        "large-mix": lambda: simulated.large_mix(runs),
        "household": lambda: real.household(options.data),
        "classic3": lambda: real.classic3(options.data, options.quick),
    }
    for name in options.only:
        experiments[name]()


if __name__ == "__main__":
    main()
