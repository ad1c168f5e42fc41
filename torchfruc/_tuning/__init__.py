"""The fixed numbers that all back ends read, one topic a file. They serve all footage."""
