"""Fitting and checking counts per period, by a filter over the unseen excitation."""
