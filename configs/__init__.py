"""Hydra's config groups, installed as `recjax.configs`."""
