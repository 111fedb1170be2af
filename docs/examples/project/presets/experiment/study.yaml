# @package _global_
plugins: [mine]
run_dir: runs/study
source: shipped
trace: {links: 450}
users: 5
snr_db: 10
system: {ms_antennas: 4, subcarriers: 64}
impairments:
  bs: {spreads: {second_coupling: 0.1}}
  distortions:
    interference: {_target_: mine.interference, inr_db: 20}
train:
  learn: [bs_gains, bs_positions, bs_coupling, bs_second_coupling, ms_positions]
evaluate:
  compare: [ideal]
  baselines:
    robust: {_target_: mine.RobustNet, batch_size: 25, seed: "${seed}"}
    denoiser: {_target_: mine.Denoiser, width: 16}
gather:
  labels: {robust: RobustNet, denoiser: Denoiser}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      impairments.distortions.interference.inr_db: 0,10,20,30
