# What every simulator starts from. A pair [low, high] is drawn uniformly.
_target_: esi_jax.simulate.Simulator
space:
  _defaults_: esi_jax.simulate.patches.Seeded
noise:
  _target_: esi_jax.simulate.Noise
lead_field_error:
  _target_: esi_jax.simulate.LeadFieldError
