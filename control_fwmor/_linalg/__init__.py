"""Layer 4: linear algebra on arrays, and the one module that calls slycot."""
