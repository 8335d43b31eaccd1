"""Fetching the next page while this one is written."""

import queue
import threading
from collections.abc import Generator, Iterator

from source_egress.pages import Page

# The server caps a page by count alone. Past this size, holding two costs more than waiting.
_LARGE_PAGE_BYTES = 16 * 2**20


def prefetched(pages: Iterator[Page]) -> Generator[Page, None, None]:
    """At most two pages are in memory. A page is emptied once the caller asks for the next."""
    ready: queue.Queue[Page | Exception | None] = queue.Queue()
    abandoned = threading.Event()

    def still_wanted() -> bool:
        ready.join()
        return not abandoned.is_set()

    def fetch() -> None:
        try:
            for page in pages:
                if not still_wanted():
                    return
                ready.put(page)
                if page.size > _LARGE_PAGE_BYTES and not still_wanted():
                    return
        except Exception as error:
            ready.put(error)
        else:
            ready.put(None)

    threading.Thread(target=fetch, daemon=True).start()
    while (item := ready.get()) is not None:
        if isinstance(item, Exception):
            raise item
        try:
            yield item
        except GeneratorExit:
            abandoned.set()
            raise
        finally:
            item.documents.clear()  # Loop variables on both sides still refer to the page.
            ready.task_done()
