"""Small helpers that know nothing of motion, and that any layer may use."""
