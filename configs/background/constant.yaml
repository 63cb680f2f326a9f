# @package model
# μ(t) = mu
background: backgrounds.Constant
mu: 0.1
