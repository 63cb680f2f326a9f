# @package _global_
# The paper's Figure 2: the true intensity beside that of a fitted Hawkes model
defaults:
  - /study: default
  - /scale: small
  - _self_

experiment: intensity
devices: all
replicates: ${scale.intensity.replicates}
model: {mu: 0.4}
end: 1000  # T
