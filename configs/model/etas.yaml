# @package _global_
# Hawkes with marks and the Omori kernel; add space= for space-time ETAS
defaults:
  - override /productivity: constant
  - override /kernel: omori
  - override /marks: exponential
