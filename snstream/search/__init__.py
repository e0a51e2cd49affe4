"""The search for a start: a sample, seeds, annealing, split-and-merge moves and mini-batches."""
