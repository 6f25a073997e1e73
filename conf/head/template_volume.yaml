_target_: esi_jax.head.template.volume_head
montage: biosemi64
system: null
meg: all
spacing_mm: 10
true_spacing_mm: null
skull_conductivity: 0.006
