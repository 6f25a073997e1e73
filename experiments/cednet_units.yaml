# esi-jax experiment experiments/cednet_units.yaml seed=100
title: What makes DST-CedNet's recipe learn
networks:
  cednet: >-
    model=cednet_paper head.n_sources=256 optimizer.warm_up=0 optimizer.cool_down=0 train.steps=1500
    train.validate_every=1500 train.test_samples=16 wandb.mode=disabled
sweep:
  model.output_scale: [1, 0.03]
  loss.error_unit: [1, 0.03]
tests:
  tbf: simulator=tbf
samples: 300
metrics: [rmse, auc]
