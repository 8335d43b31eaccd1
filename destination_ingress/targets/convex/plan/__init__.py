"""What becomes of a stream: its table, its key, and each field's name and form.

table                the plan of one stream. Read it first
field                what happens at one path in its records
options, choices     the config, and its entries held against the catalog
declared             what the app's schema.ts says of a field
naming, collisions   the name that a field would get, alone and beside others
stored_names         the names that a table has already, which outrank those
checks               mappings that cannot work
"""
