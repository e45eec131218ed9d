"""Layer 1: the public functions, reports and plots. No numerics live here."""
