_target_: esi_jax.head.template.cortex_head
