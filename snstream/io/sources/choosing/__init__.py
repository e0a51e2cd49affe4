"""Choosing the vectors, the ids and the texts, in the same way for every format."""
