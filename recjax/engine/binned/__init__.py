"""Counts of one series under the continuous-time model, by a filter over the latent excitation."""
