# @package _global_
# Your own function over replicates and a grid (study.function=FILE.py:NAME)
defaults:
  - /study: default
  - /fitted: default
  - _self_

experiment: study
devices: all
replicates: 256  # for each point of the grid
study:
  function: recjax.studies:estimates  # FILE.py:NAME or module:NAME
  settings: null  # its other arguments, such as {threshold:3}
  grid: null  # lists of values, such as {alpha:[0,0.5,1],end:[100,400]}
  paired: false  # whether the points share their random numbers
  level: 0.05  # at which a p-value rejects

# The function gets each of these that it names, as it gets model, fitted, fixed and options
end: 1000.0
period: null  # fit counts in periods of this length, and not event times
from_truth: false  # whether the true values are a start of the search
