# @package model
# g is constant between the breaks, and follows no family
kernel: kernels.Histogram
breaks: 6  # a list of delays from 0, or the number of bins to take from the data
share: null  # of each bin but the last, in the probability that earlier bins left; null makes them equally likely
