_target_: esi_jax.head.template.volume_head
