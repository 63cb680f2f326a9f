# @package model
# Marks play no part
marks: null
