"""The calls to HDF4 and ecCodes, which run in processes of their own.

Both libraries crash on some damaged files, and neither is thread-safe. `process.py` starts and
asks such a process. The other modules run inside it, and import nothing of dsspline, so that it
starts quickly and stays small.
"""
