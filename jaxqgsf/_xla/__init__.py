"""How the library meets XLA: its compiled programs, their cache, and the compiler of kernels."""

import time

IMPORTED_AT = time.time()
"""The package imports this first. A source file that is newer may not be the code that runs."""
