# @package _global_
# Simulate an example, fit it, check it and write the report
end: 1000.0  # the length of the simulated series
