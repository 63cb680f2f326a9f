# @package model
# H(λ) = kappa / (1 + λ / half)
productivity: productivities.Saturating
kappa: 2.0
half: 1.0
