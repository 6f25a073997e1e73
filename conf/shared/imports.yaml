# @package _global_
imports: []  # modules with your own classes, to open runs that use them
