"""Solves of a linearized equation."""
