# @package _global_
# Bias, RMSE and coverage of the estimates, and the test against Hawkes
defaults:
  - /study: default
  - /scale: small
  - _self_

devices: all
replicates: ${scale.recovery.replicates}
model: {mu: 0.4}
horizons: ${scale.recovery.horizons}  # the values of T
