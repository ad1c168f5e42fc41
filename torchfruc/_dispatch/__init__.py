"""How an op is run: its custom op, its back end, its derivatives, and the copies around it."""
