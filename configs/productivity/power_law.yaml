# @package model
# H(λ) = kappa λ^(-alpha): the recursive model
productivity: productivities.PowerLaw
kappa: 2.0
alpha: 1.0
