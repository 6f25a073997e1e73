from esi_jax.commands.main import main

main()
