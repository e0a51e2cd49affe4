"""Sources of row blocks, label writers and the model file."""
