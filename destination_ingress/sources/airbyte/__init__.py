"""An Airbyte source that we run ourselves. `command.Source` is the way in."""
