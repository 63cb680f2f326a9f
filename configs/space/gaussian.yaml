# @package model
# Each coordinate of the spread is normal
space: spatial.Gaussian
sigma: 0.1
region: null  # [x0,x1] or [[x0,x1],[y0,y1]]; null is the data's bounding box
grid: null  # a CSV file of x, y and weight for the background; null is uniform
