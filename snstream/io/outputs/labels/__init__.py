"""Label outputs: written in chunks by any number of workers, then finished in one step."""
