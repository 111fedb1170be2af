# The paper's, and mixers whose two branches differ.
distortions:
  iq: {_target_: mompnet_cli.iq_imbalance, amplitude_db: 1, phase_deg: 5}
