"""Text formats. Each file is parsed once, a block at a time, into a temporary binary copy."""
