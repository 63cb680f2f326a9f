# Every key is a keyword of recjax.fit; null leaves the choice to it.
fixed: null  # parameters to hold, such as {alpha:1}
priors: null  # [median,standard deviation] on the unconstrained scale, such as {alpha:[0,0.5]}
integral: null  # exact, or paper for the paper's approximation
errors: null  # for event times: hessian, or sandwich to allow for a wrong model
max_iterations: null  # from each start

# Counts
method: null  # renewal, with changing transmission; filter, the plain model; or spread, the paper's method
overdispersion: null  # true or false; null fits extra noise only if the counts demand it
generation_time: null  # its known [mean,standard deviation], in the data's time unit
reporting_delay: null  # the known [mean,standard deviation] of the time until a case is reported; null learns it from data.reported
incubation: null  # the same from infection to the date by which cases are counted, to date R by infection
covariates: null  # a table of what may change transmission: a column of times, perhaps one of groups, and one for each
draws: null  # for spread: how many random spreads to average over; null is 5

# Space
precision: null  # the length to which locations are known, for events that share a place; null takes it from their spacing
