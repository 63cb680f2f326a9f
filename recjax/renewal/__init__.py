"""The renewal model of counts, from its equations to its forecast. docs/counts.md describes it."""
