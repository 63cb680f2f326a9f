"""Counts as they arrive: the options `reported`, `versions`, `known_on` and `imported`."""
