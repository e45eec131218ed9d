"""Layer 3: reduction methods for a stable, scaled, continuous-time problem."""
