"""What refuses a run that would destroy something of the app's, or leave a wrong table.

table       one table's guard: when each check runs. A new guard goes here
memory      what earlier runs recorded of the table, and what this run adds
keys        whether this run's keys can match the stored ones
ownership   the app's rows, fields and references
input       input that may be cut short, or that lacks what the config names
sharing     whether a table is patched through the app's function, and which fields are ours
loops       a sync that reads the table that it writes
survey      what a table's rows hold, from reading them
"""
