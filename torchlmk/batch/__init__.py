"""Many small, independent fits at once. `solve` holds the way in."""
