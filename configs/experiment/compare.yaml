# @package _global_
# Rank several models of one file by AIC and held-out likelihood (data.path=FILE)
experiment: compare
models:  # each is a set of overrides on top of the run's own
  - productivity=power_law
  - productivity=constant
  - productivity=power_law kernel=erlang
  - productivity=constant kernel=erlang
holdout: 0.2  # the share of the cases, at the end, on which each model is scored after a fit to the rest
