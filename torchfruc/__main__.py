"""Run the command line as ``python -m torchfruc``."""

import sys

from torchfruc.cli import main

if __name__ == "__main__":
    sys.exit(main())
