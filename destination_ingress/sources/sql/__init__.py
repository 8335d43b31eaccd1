"""Postgres, MySQL, MariaDB and SQLite as a source. Every module here needs the extra [sql]."""
