# esi-jax experiment my_study.yaml out=results
title: Width and sparsity of a perceptron
models:
  perceptron: {_target_: my_parts.Perceptron}
losses:
  sparse_cosine: {_target_: my_parts.sparse_cosine}
networks:
  perceptron: >-
    model=perceptron loss=sparse_cosine head.n_sources=100 simulator=erp
    simulator.noise.snr_db=5 train.steps=400 train.test_samples=16
sweep:
  model.hidden: [16, 128]
  loss.sparsity: [0, 0.01]
seeds: 3
solvers: [sloreta]
against: sloreta
tests:
  5 dB: simulator=erp simulator.noise.snr_db=5
samples: 100
metrics: [le, my_parts.energy_inside]
