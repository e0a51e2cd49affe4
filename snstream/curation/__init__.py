"""Curating a set: near-duplicates, balanced samples, and a shard for each cluster."""
