"""The stated limits on input, which keep a wrong file from filling the memory."""

from snstream.errors import DataError

MAX_COLUMNS = 65_536
"""The most columns in a dense matrix."""

MAX_LINE = 16 << 20
"""The most characters in a line of text, or in one record of a JSON file."""


def check_width(n_columns: int, where: str) -> None:
    if n_columns > MAX_COLUMNS:
        raise DataError(
            f"{where} has {n_columns:,} columns, above the limit of {MAX_COLUMNS:,} for dense "
            "rows. Each row must be one vector: transpose the matrix, or pass it as sparse"
        )
