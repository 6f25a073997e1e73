_target_: esi_jax.head.template.cortex_head
montage: biosemi64
system: null
meg: all
n_sources: 1024
mesh_seed: 0
skull_conductivity: 0.006
true_skull_conductivity: null
