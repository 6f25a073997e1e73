defaults:
  - tpe

seed: 0  # the same command proposes the same trials, so finished ones are not trained again
