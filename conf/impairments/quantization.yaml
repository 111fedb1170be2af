# The paper's, and coarse ADCs.
distortions:
  adc: {_target_: mompnet_cli.quantize, bits: 4}
