"""The one exception that means "your input", as opposed to a fault in knav."""


class InputError(Exception):
    """Bad input. The message names the cause and is shown to the user without a traceback."""
