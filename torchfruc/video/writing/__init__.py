"""From frames to a file that is dressed as its source."""
