# @package model
# g(v) = beta exp(-beta v)
kernel: kernels.Exponential
beta: 1.0
