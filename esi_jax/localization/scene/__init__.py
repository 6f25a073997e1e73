"""All that a recording holds, from a posterior on an inexact head.

`dictionary` adds places off the cortex, the method finds candidates among them, `kinds` weighs
those against widespread activity, `tracks` follows them through a long recording, and `filters`
gives their time courses and the estimate.
"""
