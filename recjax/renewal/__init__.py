"""The model of counts, from its equations to its forecast."""
