"""A clearing read beside its request. Notebooks, the terminal and the report all draw on this."""
