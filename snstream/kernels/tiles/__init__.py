"""The steps that a sweep takes on one tile, and the arrays that they work on."""
