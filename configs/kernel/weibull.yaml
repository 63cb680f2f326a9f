# @package model
# P(delay > v) = exp(-(v / scale)^shape)
kernel: kernels.Weibull
shape: 1.5
scale: 1.0
