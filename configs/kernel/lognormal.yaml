# @package model
# The log of the delay is normal
kernel: kernels.Lognormal
median: 1.0
log_sd: 0.5
