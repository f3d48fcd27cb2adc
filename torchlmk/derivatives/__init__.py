"""Equations and their derivatives, from autograd."""
