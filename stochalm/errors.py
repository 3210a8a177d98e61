"""The errors that stochalm raises."""

__all__ = ["InputError", "NoSolutionError", "RuleError", "StochalmError"]


class StochalmError(Exception):
    """The base of every error that stochalm raises on purpose."""


class InputError(StochalmError, ValueError):
    """Bad input. The message says what is wrong, where, and what to do."""


class RuleError(InputError):
    """A node rule raised an exception, which is this error's ``__cause__``."""


class NoSolutionError(StochalmError):
    """Values were asked of a result that has none."""
