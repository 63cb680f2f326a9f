# @package model
# A model in time alone
space: null
