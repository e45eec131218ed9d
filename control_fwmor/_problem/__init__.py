"""Layer 2: turns any request into a plain problem, and maps the answer back."""
