"""The EM loop, the search for a start, and incremental refits."""
