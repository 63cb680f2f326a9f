# The fit's normal approximation gives the uncertainty
