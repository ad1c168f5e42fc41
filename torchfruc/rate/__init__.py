"""From pairs to clips and streams: the timeline, scene cuts, repeated frames and chunking."""
