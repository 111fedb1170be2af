# Every key, with its type and its default, is in mompnet_cli/config/schema.py. The defaults are
# the paper's setting, except that Gauss-Newton trains: `experiment=paper` gives its Adam.
# `mompnet train --cfg job` prints them.
defaults:
  - schema
  - scene: etoile # from scenes/
  - impairments: paper
  - config_file: null # the file of --config-name
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

hydra:
  job:
    name: mompnet
  output_subdir: null
