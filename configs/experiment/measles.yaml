# @package _global_
# The paper's analysis of measles in Los Angeles, beside ours (data.path=FILE)
data:
  time_unit: year  # that of the published estimates
