"""How the library meets XLA: its compiled programs, their cache, and the compiler of kernels."""
