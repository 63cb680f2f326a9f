# @package _global_
# Bias and coverage of fits to simulated counts, beside the uniform spread
experiment: binning
model: {mu: 0.05, kappa: 2.0, beta: 0.16666666666666666, alpha: 1.0}
end: 14000  # the length of each simulation
replicates: 100
run: [weekly, single_gaps, long_gaps, alpha_half, hawkes]  # which scenarios
scenarios:  # period: its length; unreported: a share of the periods, in runs of `gap`; model: changed parameters
  weekly: {period: 7, unreported: 0, gap: 1, model: {}}
  single_gaps: {period: 7, unreported: 0.15, gap: 1, model: {}}
  long_gaps: {period: 7, unreported: 0.15, gap: 20, model: {}}
  alpha_half: {period: 7, unreported: 0, gap: 1, model: {alpha: 0.5}}
  hawkes: {period: 7, unreported: 0, gap: 1, model: {mu: 0.2, kappa: 0.9, alpha: 0.0}}
  two_weeks: {period: 14, unreported: 0, gap: 1, model: {}}
  four_weeks: {period: 28, unreported: 0, gap: 1, model: {}}
  eight_weeks: {period: 56, unreported: 0, gap: 1, model: {}}
