# @package model
# A smooth curve through H(knots) = levels, which shows the shape of H
productivity: productivities.Piecewise
knots: 4  # a list of intensities, or how many to spread over those at which cases occur
levels: null  # one for each knot; null falls from 1.5 to 0.5
