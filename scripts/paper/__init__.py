"""The experiments of the spherical normal paper, for reproduce_paper.py."""
