"""The columns beside the vectors: their types, their values, and copies of whole rows."""
