"""The ways a request or a file is refused."""


class ConvexError(Exception):
    """A refusal, with the status and code that Convex gives it."""

    def __init__(self, code: str, message: str, *, status: int = 400) -> None:
        super().__init__(f"{code}: {message}")
        self.code = code
        self.message = message
        self.status = status


class Unclassified(ConvexError):
    """A failure that Convex has no code for. The client is not told the cause."""

    def __init__(self, cause: str, *, status: int = 500) -> None:
        super().__init__("InternalServerError", "The request failed. Try later.", status=status)
        self.cause = cause


class UnusableFile(Exception):
    """The database file cannot be opened, or is not ours to open."""
