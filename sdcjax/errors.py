"""The one exception that means "fix your input"."""


class InputError(ValueError):
    """A file, flag or argument cannot be used. The message names it and the cause.

    The commands print the message without a traceback.
    """
