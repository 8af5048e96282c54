"""The lengths at which loops change their form. Code outside the kernel compiler reads them too."""

# An axis no longer than this is written out. With 3, compiling takes two to three times as long,
# for a sixth less time in a filter of three states.
SHORT = 2
# An axis no longer than this is taken to be one of states, and not of components.
FEW_STATES = 4
# A matrix product over more terms than this is faster as XLA's own than written out.
SMALL = 8
# Runs that are taken side by side. With more, a step's arrays leave the first-level cache.
WIDTH = 8
# LLVM unrolls a shorter loop, if its body is small, and then cannot vectorise it.
LONG = 64
