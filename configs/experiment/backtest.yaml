# @package _global_
# Score rolling forecasts of counts against two baselines (data.path=FILE)
experiment: backtest
start: null  # the first origin, as a year, date or time; null leaves a third of the reports before it
end: null  # the last origin
horizon: 4  # how many periods ahead
paths: 1000  # simulated futures for each forecast
vintages: null  # a table like data.path with the counts as they stood on several dates; each is then an origin
as_of: as_of  # its column that tells those versions apart
others: null  # a file or folder of other teams' forecasts in the hubs' layout, to rank beside ours
baseline: last value  # the forecaster to which scores are relative
