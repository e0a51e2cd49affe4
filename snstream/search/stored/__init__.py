"""The search for very many means, on a sample in files that threads or workers regroup.

The sample has 32 rows for each mean, whatever the memory limit. It is regrouped into regions, and
each grows about 1,000 means by itself. Each further round regroups the rows by their nearest mean.
Tasks then take a step of k-means and propose splits, and the driver moves means across all regions.
Sparse rows, restarts, balancing and samples that are mostly copies take the search in memory.
"""
