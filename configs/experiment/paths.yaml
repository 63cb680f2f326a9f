# @package _global_
# The paper's Figure 1: recursive beside Hawkes with the same mean
defaults:
  - /study: default
  - /scale: small
  - _self_

experiment: paths
devices: all
replicates: ${scale.paths.replicates}
end: 1000  # T
panels: [{mu: 0.05, beta: 0.8}, {}]  # for each pair of simulations, what differs from model.*
