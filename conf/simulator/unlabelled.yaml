# Your own recordings: simulator=unlabelled simulator.recordings=[rest_raw.fif] loss.source_weight=0
_target_: esi_jax.simulate.Unlabelled
