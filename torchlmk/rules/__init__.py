"""The decisions of a run, one to a file: the noise level, the damping, the weight, the units and the end."""
