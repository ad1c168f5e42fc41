"""From a file, a folder or a pipe to frames with exact times."""
