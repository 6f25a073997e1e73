defaults:
  - huang
  - _self_

networks:
  cednet: ${budget.recipes.cednet} ${budget.two_patches}
  dae: ${budget.recipes.dae} ${budget.two_patches}
  esbn: ${budget.recipes.esbn} ${budget.two_patches}
  sifnet: ${budget.recipes.sifnet} ${budget.two_patches}
