from esi_jax.cli.main import main

main()
