"""Topics: groups of components, found through their links or the neighbours of a sample."""
