"""From data to a `Fit`: one objective, one search, and what is said of its maximum."""
