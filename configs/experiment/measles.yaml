# @package _global_
# The paper's analysis of measles in Los Angeles, beside ours (data.path=FILE)
experiment: measles
data:
  time_unit: year  # that of the published estimates
