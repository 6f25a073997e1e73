# Deep-MEG's grids. Its 127-magnetometer helmet is not public; this one has 102.
_target_: esi_jax.head.template.volume_head
montage: null
system: neuromag
meg: mag
spacing_mm: 15
true_spacing_mm: 5
