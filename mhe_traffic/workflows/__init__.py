"""Each command has a file here. `estimate.py` is the main one."""
