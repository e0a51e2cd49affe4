"""Which side column holds the texts."""

import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError, listed
from snstream.io.columns.types import first_piece, plain
from snstream.io.sources.base import Source
from snstream.io.sources.choosing.ids import check_column
from snstream.io.sources.choosing.names import TEXTS, bare


def choose_texts(source: Source, asked: str | None) -> str | None:
    if asked is not None:
        check_column(source, asked, if_none=", so give the texts apart, with texts (--texts)")
        first_piece(source, asked)  # One that cannot be read is refused before any work.
        return asked
    # A column of the table goes before a nested field of the same name.
    names = sorted(source.side_columns, key=lambda name: name.count("."))
    usual = [name for key in TEXTS for name in names if _is_called(name, key)]
    if texts := [name for name in usual if _mostly_matches(source, name, "") is not None]:
        return next((name for name in texts if _mostly_matches(source, name, r"\S")), texts[0])
    # Unlike keys, addresses and dates, most phrases have words with spaces between them.
    prose = [name for name in names if _mostly_matches(source, name, r"\pL \pL")]
    if len(prose) > 1:
        raise DataError(
            f"several columns of {source.name} hold text: {listed(prose)}. "
            "Choose one with --text-column (text_column=)"
        )
    return prose[0] if prose else None


def _is_called(name: str, key: str) -> bool:
    return key in (bare(name), bare(name.rpartition(".")[2]))


def _mostly_matches(source: Source, name: str, pattern: str) -> bool | None:
    """Whether most of the column's first values do. None if they are not text."""
    if plain((piece := first_piece(source, name)).type) != pa.string():
        return None
    return 2 * pc.match_substring_regex(piece.cast(pa.string()), pattern).true_count > len(piece)
