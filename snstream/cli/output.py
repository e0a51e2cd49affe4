"""Results on standard output: aligned text, or JSON."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from snstream.report.plain import finite


def print_facts(facts: Mapping[str, Any]) -> None:
    width = max(map(len, facts))
    for name, value in facts.items():
        print(f"{name.replace('_', ' '):<{width}}  {_text(value)}")


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """The first column is set to the left, the others to the right."""
    lines = [[name.replace("_", " ") for name in rows[0]]]
    lines += [[_text(value) for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *others in lines:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip())


def print_json(result: Any) -> None:
    print(json.dumps(finite(result), indent=2))


def print_sizes(facts: Mapping[str, Any], sizes: list[int], as_json: bool) -> None:
    if as_json:
        print_json({**facts, "sizes": sizes})
    else:
        print_facts(
            {"clusters": len(sizes), "rows_of_each": f"{min(sizes):,} to {max(sizes):,}", **facts}
        )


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
