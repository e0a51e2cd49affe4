"""Tables with named columns, read as Arrow batches."""
