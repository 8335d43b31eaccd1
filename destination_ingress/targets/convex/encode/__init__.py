"""Records become documents that Convex stores as they are.

encoder                 runs the fast path, and then the walk on what that declined
walk                    parses one record and applies every rule. Read it first
steps                   what happens to each field, worked out once from the plan
conversions, numbers    the forms of a value
fast_path, locator      apply the same steps to a whole block of records, as edits of its bytes
tokens, spans           find and replace pieces of JSON text with NumPy, and know no rule
documents, keys         the one form in which documents and their keys are compared
newest                  which record of a key wins
seen                    what the guards need to know of a stream's documents
leaks                   what a rule that hides a field would miss
"""
