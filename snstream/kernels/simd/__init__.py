"""Matrix products, the vector type beneath them, and each processor's instructions."""
