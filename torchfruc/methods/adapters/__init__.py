"""Methods that hold another: a user's module, or any method on premultiplied alpha."""
