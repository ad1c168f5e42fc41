"""What surrounds a method's call: users' containers and modules, memory, and the slope in t."""
