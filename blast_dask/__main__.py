"""``python -m blast_dask``."""

import sys

from blast_dask.cli import main

if __name__ == "__main__":
    sys.exit(main())
