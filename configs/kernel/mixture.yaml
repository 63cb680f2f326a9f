# @package model
# A sum of exponentials, with one share fewer than rates
kernel: kernels.Mixture
beta: [3.0, 0.3]
share: [0.5]
