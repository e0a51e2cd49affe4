"""Paths, URLs and their bytes, whatever format they hold."""
