"""What is minimized: the noise, the regularizer, and the `Objective` that joins them. Start at `objective.py`."""
