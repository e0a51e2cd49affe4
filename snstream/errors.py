"""The errors that a user's data or options can cause. Every layer may import this module."""


class DataError(ValueError):
    """Input that cannot be used. The message names the cause and the place."""


class MissingFileError(DataError, FileNotFoundError):
    """A path or URL at which nothing is found."""


class InvalidRowError(DataError):
    """A row without a direction. Unlike a failing disk, it would stop the same job again."""
