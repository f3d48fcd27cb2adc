"""Parameter space, Jacobian products and inner solves. Nothing here knows about cycles or loping."""
