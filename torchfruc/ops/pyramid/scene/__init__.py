"""Detection of what block motion cannot describe: bars, lighting, overlays and small objects."""
