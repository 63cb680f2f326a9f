"""Models and their parts, each a small pytree."""
