"""The model of the misfit's curvature A*A, which the solvers and the error bars share."""
