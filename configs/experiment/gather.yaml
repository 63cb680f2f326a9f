# @package _global_
# The runs of a finished multirun in one table and report (runs=FOLDER)
experiment: gather
runs: ???  # the folder of the sweep, such as multirun/DATE/TIME
