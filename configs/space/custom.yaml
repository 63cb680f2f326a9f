# @package model
# Your own class. Give its fields as +model.NAME=VALUE
space: ???  # FILE.py:Class or module:Class
region: null  # [x0,x1] or [[x0,x1],[y0,y1]]; null is the data's bounding box
grid: null  # a CSV file of x, y and weight for the background; null is uniform
