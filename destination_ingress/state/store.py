"""What is needed of a place that keeps a state."""

from typing import Protocol


class Store(Protocol):
    place: str  # For messages, as in 'the file "state.json"'.
    name: str  # The same in every run that uses it.

    def read(self) -> str:
        """The state's text, which is empty if none was ever saved. Called first."""

    def prepare(self) -> None:
        """Get ready to write, and fail now if that cannot work. A dry run never calls it."""

    def write(self, text: str) -> None:
        """Replace the state, whole or not at all."""

    def pause_after(self, text: str) -> float:
        """The seconds to let pass before the next write, so that a chatty source costs little."""
