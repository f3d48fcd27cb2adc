"""The decisions of a run, one to a file: the damping, the weight, the noise's variance, and how a run ends."""
