"""Sources of rows, outputs, and the storage that both lie on."""
