# @package _global_
# Simulate an example, fit it, check it and write the report (the default)
experiment: demo
end: 2000.0  # the length of the simulated series
