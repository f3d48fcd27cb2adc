"""Exceptions that models and the optimizers share."""


class DomainError(ValueError):
    """Raised by a model that cannot be evaluated at the given point, such as a negative conductivity.

    At a trial point, `alpha="auto"` answers with a shorter step. At the current iterate the error reaches the caller.
    """


class MisuseError(ValueError):
    """The caller broke a rule, which no shorter step would mend."""
