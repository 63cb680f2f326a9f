# @package model
# Your own class. Give its fields as +model.NAME=VALUE
marks: ???  # FILE.py:Class or module:Class
