"""What only programs written for an earlier release use. No preset runs it."""
