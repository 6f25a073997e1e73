_target_: esi_jax.simulate.DampedSines
frequency: [5, 15]
centre: [0.06, 0.14]
width: [0.03, 0.06]
correlation: null
