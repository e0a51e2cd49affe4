"""Sources of row blocks, one module for each kind of input."""
