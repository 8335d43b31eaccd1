"""What the pipeline needs of the place that acknowledged states go to."""

from collections.abc import Callable
from dataclasses import dataclass

from connector_kit.catalog import Stream
from destination_ingress.records import State


@dataclass(frozen=True)
class StateSink:
    """`save` gets each STATE message as a line."""

    save: Callable[[bytes], None]
    # It keeps only each stream's latest state. So it needs neither every state nor one order,
    # and a stream that is swapped in at the end holds back no other.
    keeps_latest: bool = False
    before_replacing: Callable[[], None] = lambda: None  # The input has ended without an error.
    text_of: Callable[[State], str] = lambda state: state.text  # What is saved of a state.
    keeps_position_of: Callable[[Stream], bool] = lambda _stream: True


NOWHERE = StateSink(lambda _line: None, keeps_latest=True)
