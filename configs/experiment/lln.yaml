# @package _global_
# The law of large numbers: the error of N_T/T falls as 1/√T
defaults:
  - /study: default
  - /scale: small
  - _self_

experiment: lln
devices: all
replicates: ${scale.lln.replicates}
horizons: ${scale.lln.horizons}  # the values of T
