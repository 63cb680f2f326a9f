# @package _global_
# Fit and check a file of event times, dates or counts (data.path=FILE)
