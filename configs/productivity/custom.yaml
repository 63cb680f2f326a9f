# @package model
# Your own class. Give its fields as +model.NAME=VALUE
productivity: ???  # FILE.py:Class or module:Class
