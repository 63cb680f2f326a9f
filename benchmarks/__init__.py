"""recjax beside its peers. Run `scripts/benchmark`."""
