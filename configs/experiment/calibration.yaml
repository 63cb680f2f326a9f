# @package _global_
# Test the default fit to counts on simulated outbreaks that are not of its own model
experiment: calibration
replicates: 50  # of each kind
kinds: [steady, growing, rebounding, dying, emerging, ended, backlog, imports, sparse, lopsided, late]  # and many: 500 groups, at 15 s a replicate
