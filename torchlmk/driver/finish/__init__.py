"""The second stage of `solve`: regularized Gauss-Newton steps on all equations together. `stage` is the way in."""
