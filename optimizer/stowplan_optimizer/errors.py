"""The two ways a call can fail through no fault of ours."""


class InputError(ValueError):
    """The input cannot be used. The message is one line, and names the cause."""


class NoAnswerError(RuntimeError):
    """No valid answer was found. The message says whether one can exist."""
