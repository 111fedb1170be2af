#!/usr/bin/env bash
# Store tiny files of every format with release 0.3.0: make_files_0_3.sh FOLDER
set -euo pipefail
tests=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$1" && cd "$1"
small="experiment=tiny trace.links=30 trace.max_depth=1 system.bs_antennas=6 system.ms_antennas=2
  system.subcarriers=16 snr_db=25 evaluate.figures=false"

# Kill a command as soon as it has written the checkpoint $1.
interrupted() {
  mompnet "${@:2}" checkpoint_s=0 &
  until [ -e "$1" ]; do sleep 0.01; done
  kill -KILL $! && wait $! || true
}

mompnet run $small impairments=realistic hardware=full train.epochs=5 anchors=simulated run_dir=full
mompnet estimate run_dir=full
mompnet correct run_dir=full
mompnet run $small system.bs_antennas=8 system.bs_beams=6 system.rf_chains=2 train.epochs=4 run_dir=beams
mompnet estimate run_dir=beams
mompnet run $small system.bs_antennas=16 system.bs_rows=2 system.bs_polarization=cross \
  system.ms_polarization=VH impairments.timing_spread_ns=100 impairments.burst_length=3 \
  localization.synchronized=false user_height_m=1.5 estimator=offgrid train.epochs=20 \
  impairments.bs.position_spread=0.05 anchors=simulated run_dir=adrift
mompnet estimate run_dir=adrift
python -c "
import h5py, numpy
y = h5py.File('full/dataset.h5')['observations'][()]
y[::2, ..., ::2] = y[1::2, ..., 1::2] = y[7, 2] = numpy.nan
numpy.save('y.npy', y)"
mompnet import source=y.npy system.pilot_spacing_hz=3e6 bs_position=[-4,2,8] run_dir=imported
mompnet train estimator=offgrid train.epochs=2 run_dir=imported
mompnet evaluate evaluate.figures=false run_dir=imported
interrupted killed/paths.checkpoint.h5 trace $small trace.receivers_per_call=2 run_dir=killed
cp full/dataset.h5 killed
interrupted killed/model.checkpoint.h5 train hardware=full train.batch_size=1 train.epochs=50 run_dir=killed
PYTHONPATH=$tests python -m released.program_0_3 .
rm y.npy killed/dataset.h5 full/calibration.p* beams/paths.h5 adrift/paths.h5
find . -name '.?*' -type f -delete
