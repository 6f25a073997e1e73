"""`esi-jax benchmark`: is this device right, and which form of each network is quicker on it?"""
