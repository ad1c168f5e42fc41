"""What a pair shows besides plain motion: bars, light, overlays, small objects and new text."""
