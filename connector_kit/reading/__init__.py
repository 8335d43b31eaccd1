"""Reading a Convex table: its rows for the destination, and its changes for the source.

    table_reader   the rows of a table, by whichever route the deployment offers
    feed           snapshots and changes, from `sync_feed` where that is safe, else `delta_feed`
    change_log     a table's changes since a point, for a merge that need not read it whole
    guard          whether a table is still the one that was copied
    imports        whether an import may have put hidden rows in the log
    progress       how far a table has been read
    routes, sync_routes, queries, pages    the requests, and their replies

Convex calls one life of a table a *tablet*. Clearing, replacing or recreating a table starts a new
tablet and reports no deletes. An import fills a *hidden* tablet of the same name, which takes over
if the import succeeds and lingers for 14 days if it fails. Only `list_snapshot` and the queries
leave hidden rows out.
"""
