import gc

from werkzeug.routing import Rule

# Collecting imports the CDK, pandas and every test, which the collector would walk over and over.
gc.set_threshold(50_000)

# Most tests make a Flask app, and most of that time goes into compiling what only `url_for` calls.
_compile_builder = Rule._compile_builder
Rule._compile_builder = lambda _rule, *options: (
    lambda rule, *values, **named: _compile_builder(rule, *options)(rule, *values, **named)
)


def pytest_collection_modifyitems(items):
    """Slow tests go first, so that no parallel worker is left alone with one at the end."""
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)


def pytest_collection_finish():
    gc.freeze()
