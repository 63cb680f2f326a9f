# @package model
# g(v) ∝ v^(shape - 1) exp(-beta v)
kernel: kernels.Gamma
shape: 2.0
beta: 2.0
