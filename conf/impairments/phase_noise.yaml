# The paper's, and an oscillator whose phase wanders.
distortions:
  phase_noise: {_target_: mompnet_cli.phase_noise, std_deg: 20}
