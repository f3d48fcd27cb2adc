"""Gradients of a minimum by the implicit function theorem."""
