"""Ready-made inverse problems: `doping`, `eit` and `ct`."""
