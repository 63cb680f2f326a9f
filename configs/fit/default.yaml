# Every key is a keyword of recjax.fit; null leaves the choice to it.
fixed: null  # parameters to hold, such as {alpha:1}
integral: null  # exact, or paper for the paper's approximation
max_iterations: null  # from each start
