"""Records become documents that Convex stores as they are.

encoder                    runs the fast path, and then the reference on what that declined
reference                  parses one record and applies every rule. Read it first
fast_path, locator         edit a whole block of records as bytes
tokens, spans              find and replace pieces of JSON text with NumPy, and know no rule
places, numbers, keys      the rules that both paths share
name_notices               what the user is told of names
"""
