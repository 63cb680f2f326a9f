# @package _global_
# Every case causes kappa others
defaults:
  - override /productivity: constant
