# @package model
# μ(t) = mu exp(covariates · effects), constant over each row of a table
background: backgrounds.Covariates
mu: 0.1
covariates: ???  # a CSV file: the start of each period, then one column for each covariate
effects: null  # one for each covariate; null is all zero
