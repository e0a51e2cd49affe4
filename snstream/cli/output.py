"""Results on standard output: aligned text, or JSON."""

import json
import re
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from snstream.model.fitted import Fitted

from snstream.report.plain import finite


def print_facts(facts: Mapping[str, Any]) -> None:
    width = max(map(len, facts))
    for name, value in facts.items():
        print(f"{name.replace('_', ' '):<{width}}  {_text(value)}")


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """The first column and those of words are set to the left, the others to the right."""
    lines = [[name.replace("_", " ") for name in rows[0]]]
    lines += [[_text(value) for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = [
        str.ljust if at == 0 or name in ("title", "event") else str.rjust
        for at, name in enumerate(rows[0])
    ]
    for line in lines:
        cells = zip(sides, map(printable, line), widths, strict=True)
        print("  ".join(side(cell, width) for side, cell, width in cells).rstrip())


def print_json(result: Any) -> None:
    print(json.dumps(finite(result), indent=2))


def print_sizes(
    facts: Mapping[str, Any], sizes: list[int], fitted: "Fitted", as_json: bool
) -> None:
    if as_json:
        print_json({**facts, "sizes": sizes})
    else:  # A topic that has merged into another has an id, but does not count.
        own = list(compress(sizes, fitted.present))
        each = f"{min(own):,} to {max(own):,}"
        print_facts({f"{fitted.noun}s": len(own), "rows_of_each": each, **facts})


def printable(text: str) -> str:
    """Control characters in a user's text could steer a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e]", " ", text)


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:,.4f}"
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value))
    return str(value)
