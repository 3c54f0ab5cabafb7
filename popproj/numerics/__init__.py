"""Array types, random streams and compiled kernels."""
