"""Events and counts, and reading them from tables. Nothing here knows about models."""
