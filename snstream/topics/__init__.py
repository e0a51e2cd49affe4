"""Topics: groups of components, found through the neighbours of a sample."""
