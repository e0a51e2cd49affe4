"""Cluster summaries, plots and the HTML page."""
