# @package model
# The sum of several exponential delays
kernel: kernels.Erlang
beta: 3.0
stages: 3
