# @package model
# H = kappa: the Hawkes model
productivity: productivities.Constant
kappa: 0.8
