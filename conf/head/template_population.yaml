# The template as it meets real people: a measured skull, brain noise, and data from other heads.
_target_: esi_jax.head.template.cortex_head
skull_conductivity: 0.012
true_heads: 24
brain_noise: 0.9
