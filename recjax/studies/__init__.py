"""Replicated simulation studies: batching, devices and resuming."""
