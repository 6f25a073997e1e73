samples: 100
solvers: [lcmv, eloreta, mne, dipole_scan, sloreta]
networks:
  deep_meg: ${budget.recipes.deep_meg}
