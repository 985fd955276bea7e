"""The exceptions. Each message names the cause and, where there is one, the remedy."""


class FedrootError(Exception):
    """Base of every error that fedroot raises on purpose."""


class InputError(FedrootError, ValueError):
    """Bad data, options or parameters."""


class CellError(InputError):
    """A bad cell of a data file. A site sends the server only the message `without_cell`."""

    def __init__(self, before: str, cell: str, after: str) -> None:
        super().__init__(before, cell, after)
        self.without_cell = f"{before}a cell{after}"

    def __str__(self) -> str:
        return "".join(self.args)


class UnknownArgumentError(InputError, TypeError):
    """A keyword that the function does not take. Python's own error for that is a TypeError."""


class OperatorError(FedrootError, RuntimeError):
    """An operator raised, or returned the wrong shape or values that are not finite."""


class NotFiniteError(OperatorError):
    """The operator returned NaN or infinity, at a point whose largest entry is `size`.

    It is a `pole` if there was no NaN, as for a logarithm at 0.
    """

    def __init__(self, message: str, size: float = 0.0, pole: bool = False) -> None:
        super().__init__(message)
        self.size, self.pole = size, pole


class DivergedError(FedrootError):
    """The iterates blew up."""


class ClientsGoneError(FedrootError):
    """Some clients no longer answer, so the root of the whole problem is out of reach."""
