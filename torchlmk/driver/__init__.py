"""Scripted experiments: `solve`, its result, and comparisons."""
