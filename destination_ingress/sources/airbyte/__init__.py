"""An Airbyte source that we run ourselves. `program.Program` is the way in."""
