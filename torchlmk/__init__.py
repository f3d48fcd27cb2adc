"""The loping Levenberg-Marquardt-Kaczmarz method for PyTorch."""

__version__ = "0.1.0"
