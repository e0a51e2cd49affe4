"""Whether a table's named dimensions are those of a model, or of another table."""

import re
from collections.abc import Sequence

from snstream.errors import DataError, warn
from snstream.io.sources.choosing.names import bare

_NUMBERED = re.compile(r"(.*?)(\d{1,18})(\D*)")


def check_order(names: Sequence[str], holder: str, known: Sequence[str], model: str) -> None:
    """Refuse the `names` of `holder` if they show another order than those `known` to `model`.

    Dimensions are read by position. Their names may differ only if both sides just number them,
    so that the order can be checked.
    """
    own, wanted = ([bare(name) for name in side] for side in (names, known))
    if not (own and wanted) or tuple(names) == tuple(known):
        return
    if (at := _first_moved(names, known)) is not None:
        raise DataError(
            f"{holder} has its dimensions in another order than {model}: it has {names[at]!r} in "
            f"place of {known[at]!r}. Reorder its columns, or list them in that order with "
            "--column (column=)"
        )
    renamed = [at for at, name in enumerate(own) if name != wanted[at]]
    if not renamed or any("".join(side).isdecimal() for side in (own, wanted)):
        return
    found = (
        f"{holder} has the dimension {names[renamed[0]]!r} where {model} has {known[renamed[0]]!r}"
    )
    if not (_ranks(names) and _ranks(known)):
        raise DataError(f"{found}. If they are the same, give the columns the same names")
    warn(f"{found}. They are matched by position")


def _first_moved(names: Sequence[str], known: Sequence[str]) -> int | None:
    """Numbered families are compared by rank, so that dim0, dim1 ... may come as V1, V2 ..."""
    ranks = [_ranks(side) for side in (names, known)]
    if all(ranks):
        return next((at for at, rank in enumerate(ranks[0]) if rank != ranks[1][at]), None)
    spelling = bare if len(set(map(bare, known))) == len(known) else str
    places = {spelling(name): at for at, name in enumerate(known)}
    return next((at for at, name in enumerate(names) if places.get(spelling(name), at) != at), None)


def _ranks(names: Sequence[str]) -> list[int]:
    """The rank of each name's number. Empty unless the names differ in nothing else."""
    found = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(found) < len(names) or len({match.group(1, 3) for match in found}) > 1:
        return []
    numbers = [int(match[2]) for match in found]
    rank_of = {number: rank for rank, number in enumerate(sorted(numbers))}
    return [rank_of[number] for number in numbers]
