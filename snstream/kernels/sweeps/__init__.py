"""A sweep over a piece, for each kind of rows; and the means laid out for it."""
