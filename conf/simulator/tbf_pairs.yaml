# Huang et al.'s training data, with a second patch in half of the samples.
defaults:
  - tbf
  - _self_

space:
  count: [1, 2]
