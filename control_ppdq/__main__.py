"""``python -m control_ppdq FILE`` checks a saved result or certificate."""

import sys

from .files._command import main

if __name__ == "__main__":
    sys.exit(main())
