# @package _global_
# Bias, RMSE and coverage of the estimates, and the test against Hawkes
defaults:
  - /study: default
  - /scale: small
  - /fitted: default
  - _self_

experiment: recovery
devices: all
replicates: ${scale.recovery.replicates}
model: {mu: 0.4}
horizons: ${scale.recovery.horizons}  # the values of T
null_kappa: 0.5  # of the Hawkes model under which the size of the test is measured
period: null  # fit counts in periods of this length, and not event times
from_truth: false  # whether the true values are a start of the search
