# @package model
# μ(t) = mu exp(Fourier terms), with one cos and one sin for each harmonic
background: backgrounds.Seasonal
mu: 0.1
period: null  # in the data's time unit; null is a year
cos: [0.0]
sin: [0.0]
