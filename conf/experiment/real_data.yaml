title: Real recordings, and another person's brain
source: esi-jax
solvers: [oracle, leadnet, sloreta, dipole_pair, chance]
# docs/results.md says what each is, and which files it needs under data=.
checks: [stimulation, auditory, words, median_nerve, seizures, meg, noise, steadiness,
  steadiness_fixed, colin27_names, colin27_digitised, colin27_own_forward, colin27_against_exact,
  colin27_kinds]
