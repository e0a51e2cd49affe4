"""Taking new rows into a fitted model: updates, streams and merges."""
