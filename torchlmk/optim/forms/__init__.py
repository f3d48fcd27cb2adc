"""From closures and training loops to equations. `reader` is the way in."""
