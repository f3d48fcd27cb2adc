"""The unknown as one vector, with its metric and bounds, and the processes that share the work."""
