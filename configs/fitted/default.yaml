# The fitted model, where it is not the simulated one. Choose parts as in fitted.kernel=exponential, and add a field
# that is not fitted as in +fitted.stages=3.
background: null
productivity: null
kernel: null
marks: null
space: null
