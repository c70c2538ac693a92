"""`python -m ecg_lm`, which is what `accelerate launch -m ecg_lm` runs."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
