"""How sure an answer is, from the linearization at it. `posterior` is the way in."""
