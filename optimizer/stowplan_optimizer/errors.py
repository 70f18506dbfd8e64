"""The exceptions that the optimizer raises."""


class InputError(ValueError):
    """The input cannot be used. The message is one line, and names the cause."""


class NoAnswerError(RuntimeError):
    """No valid answer was found. The message says whether one can exist."""


class InvalidSolutionError(ValueError):
    """A solution breaks a rule of its problem, or states a wrong objective or bound."""
