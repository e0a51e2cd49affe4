"""Text formats. A file is imported once into temporary Arrow blocks, and is then a table."""
