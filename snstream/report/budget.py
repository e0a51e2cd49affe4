"""The memory that a summary takes. It follows from the model, so a limit never changes a result."""

import math

from snstream.execution.resources import PROCESS_BYTES, SMALL_LIMIT, limit_in_bytes
from snstream.report.breakdowns import MOST_VALUES
from snstream.report.tally import SHOWN_CHARACTERS
from snstream.report.terms import most_counts
from snstream.workflows.model import Model

# These are fitted to the peaks that benchmarks/reports.py measures.
_FIXED_BYTES = 48_000_000
_MEAN_COPIES = 2.5
_CLUSTER_BYTES, _EXAMPLE_BYTES, _COUNT_BYTES = 3000, 300, 170
_TERMS_PER_TEXT = 300
_BY_BYTES = 60  # a count and its place, in a sum and its two parts


def tally_bytes(model: Model, n_rows: int, n_examples: int, with_texts: bool, n_by: int) -> int:
    """What one thread needs for its tally."""
    count = model.fitted.n_clusters
    examples = min(n_examples * count, n_rows)
    needed = _EXAMPLE_BYTES * examples
    needed += n_by * _BY_BYTES * min(MOST_VALUES * count, n_rows)
    if with_texts:
        needed += 2 * SHOWN_CHARACTERS * examples
        needed += _COUNT_BYTES * min(most_counts(count), _TERMS_PER_TEXT * n_rows)
    return needed


def summary_bytes(model: Model, of_tally: int) -> int:
    of_means = int(_MEAN_COPIES * model.fitted.parameters.means.nbytes)
    return _FIXED_BYTES + of_means + _CLUSTER_BYTES * model.fitted.n_clusters + of_tally


def check_fits(model: Model, needed: int, own_process: bool) -> None:
    """In a caller's process, a small summary is allowed under any limit."""
    limit = limit_in_bytes(model.settings.memory_limit)
    total = PROCESS_BYTES + needed
    if total > limit and (own_process or needed > SMALL_LIMIT):
        raise ValueError(
            f"a summary of {model.fitted.n_clusters:,} {model.fitted.noun}s needs "
            f"{math.ceil(total / 1e6):,} MB with the process itself, but the memory limit is "
            f"{limit / 1e6:,.0f} MB: raise memory_limit (--memory)"
        )
