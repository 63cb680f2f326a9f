# @package _global_
# Fit and check a file of event times, dates or counts (data.path=FILE)
defaults:
  - /sample: none
  - _self_

experiment: fit
split: null  # a date or time: fit the data before it, and score the rest
