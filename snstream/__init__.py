"""Cluster embedding sets far larger than memory with mixtures on the unit sphere."""

__version__ = "0.1.0"
