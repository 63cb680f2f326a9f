# @package _global_
# The mean rate μ + κ, productivity, the background share and doubling μ
defaults:
  - /study: default
  - /scale: small
  - _self_

experiment: mean
devices: all
replicates: ${scale.mean.replicates}
end: 1000  # T
grid:  # factors on model.mu, model.kappa and model.beta; every combination is run
  mu: [1, 4, 10]
  kappa: [0.25, 1]
  beta: [0.1, 1]
