"""The papers' problems, written with the public API alone.

Each module is also a problem file for the command line. It defines `utility`, `space` and `runs`,
and perhaps `search`. `space` may be a function of the number of runs.
"""
