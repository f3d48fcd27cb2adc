"""`alpha="auto"`: the plan of a run, the engine that carries it out, and its Kaczmarz sweeps. Start at `plan.py`."""
