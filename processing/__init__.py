"""Numbers in, numbers out: no clock, no I/O, no threads."""
