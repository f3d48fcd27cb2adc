"""Joint steps: x rests during a cycle, which sums all equations, and moves at its end. The finish is made of them."""
