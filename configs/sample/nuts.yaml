# Sample the posterior by NUTS, for its quantiles, R and the forecast. Every key is a keyword of recjax.sample.
chains: 4
draws: 1000  # from each chain
warmup: 500
target_acceptance: 0.85  # raise it if transitions diverge
