# @package _global_
# Score rolling forecasts of counts against two baselines (data.path=FILE)
start: null  # the first origin, as a year, date or time; null leaves a third of the reports before it
end: null  # the last origin
horizon: 4  # how many periods ahead
paths: 1000  # simulated futures for each forecast
