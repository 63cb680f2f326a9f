# @package _global_
# Forecast from the end of a file of events or counts (data.path=FILE)
defaults:
  - /sample: none
  - _self_

experiment: forecast
horizon: 4  # how many periods
period: null  # their length; null is that of the latest counts, or for events a week, day, hour or minute
paths: 4000  # simulated futures
threshold: null  # give the chance of more cases than this in a period; null is the latest count
scenario: null  # a date and a factor on transmission from then on, as in [2025-05-10,0.6]; or a list of those
location: all  # the `location` and `target` columns of forecast.csv
target: inc cases
reference_date: null  # the last day of the period with horizon 0 in forecast.csv; with groups, by default the first
hub: null  # a hubverse hub's folder: read its target data, and write a round's file as its tasks.json asks
team: null  # the team and model that name that file, such as ABC-recjax
horizon_zero: null  # days from a hub's round date to the end of its horizon 0; null takes that from tasks.json
change_thresholds: [[0.3, 1.7], [0.5, 3], [0.7, 4], [1, 5]]  # from horizon 0: per 100,000, not stable and large; FluSight 2025-26
cells: 50  # in space: the cells along each side of the map
saved: null  # a fit.json to forecast from, instead of fitting
