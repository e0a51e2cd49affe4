"""Sources of row blocks, with a folder for each family of formats."""
