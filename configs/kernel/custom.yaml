# @package model
# Your own class. Give its fields as +model.NAME=VALUE
kernel: ???  # FILE.py:Class or module:Class
