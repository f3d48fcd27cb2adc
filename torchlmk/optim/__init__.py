"""The optimizers: one base for cycles and loping, and a short file for each method."""
