def pytest_collection_modifyitems(items):
    """Slow tests go first, so that no parallel worker is left alone with one at the end."""
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)
