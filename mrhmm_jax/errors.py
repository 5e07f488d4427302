"""The one error and the one warning that the package raises on purpose."""


class InputError(ValueError):
    """A mistake in the user's data, files or settings. The message names the cause."""


class DataWarning(UserWarning):
    """The work went on, but the user should know what was left out or assumed."""
