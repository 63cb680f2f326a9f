# @package model
# g(v) ∝ (v + c)^(-p)
kernel: kernels.Omori
c: 0.1
p: 1.5
cutoff: null  # the longest delay; null is the span of the data, which admits any p > 0
