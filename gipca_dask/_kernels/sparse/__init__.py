"""Kernels for counts that are mostly 0: the sums of a block of zeros, and what the non-zeros add to them."""
