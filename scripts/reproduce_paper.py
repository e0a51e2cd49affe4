"""Rerun the experiments of Kisung You's paper on the spherical normal distribution.

The results go to standard output as Markdown tables. docs/paper.md has the main ones.

Where ours differ from the paper's:

- The paper's errors for n=150 and 200 match ours for 250 and 500, and fall faster than 1/√n allows.
  Those rows were probably run with the larger sizes.
- Its appendix has two blocks headed λ=50 for p=20. The first matches λ=10.
- Newton, Halley, Brent and differential evolution agree here, as they must for a convex objective.
  The paper's two baselines are up to 91% off, which suggests that their interval missed the
  optimum.
- Its Rand and Jaccard columns are exchanged for the simulated mixtures and household: Jaccard
  cannot exceed Rand.
- It does not give large-mix's means, so we draw them. Its k-means failure at K=3 does not occur
  with k-means++, and at K=4 the gap lies between soft and hard assignment, not between the
  families.
- Its household fit at K=2 is a local optimum: `init="random", n_init=20` raises the log-likelihood
  from 8.305 to 11.885, and Rand to the 0.95 that it reports for von Mises-Fisher alone. Up to K=5
  all criteria but AIC choose K=3, as there; at K=6 our restarts find a fit that BIC prefers, since
  separate concentrations leave the likelihood unbounded.
- For Classic3 it names no term weighting, so we use scikit-learn's TF-IDF. Most of its NMI entries
  repeat its Rand entries. Restarts are no cure for poor starts there: with separate concentrations
  the likeliest fit has an NMI of 0.60.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from paper import estimation, real, simulated

_SIMULATED = "estimation", "small-mix", "large-mix"
_FILES = {"household": "household.csv", "classic3": "classic3/counts.npz"}


def parse_options() -> argparse.Namespace:
    raw = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=raw)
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
