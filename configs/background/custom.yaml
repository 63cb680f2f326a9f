# @package model
# Your own class. Give its fields as +model.NAME=VALUE
background: ???  # FILE.py:Class or module:Class
