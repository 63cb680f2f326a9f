# @package model
# A smooth curve through H(knots) = levels, which shows the shape of H
productivity: productivities.Piecewise
knots: 4  # intensities, or how many to spread over those of a first fit
levels: null  # one for each knot; null takes them from that fit
