"""`mompnet correct`: the observations without the hardware's effects, for other methods."""

import numpy as np

from mompnet_cli.common import console
from mompnet_cli.config.schema import Config
from mompnet_cli.stages.common import open_inputs, report
from mompnet_cli.stages.folder import reusable
from mompnet_cli.storage.corrected import write_corrected
from mompnet_cli.storage.estimates import read_notices


def run(config: Config) -> None:
    path = config.folder / "corrected.h5"
    with open_inputs(config, config.model) as inputs:
        data, origin = inputs.dataset.data, inputs.provenance("correct")
        if reusable(config, path, "corrected", origin):
            report(read_notices(path, "corrected"))
            return
        correction, batches = inputs.pipeline.correct(inputs.model)
        goodness, notices = inputs.pipeline.checker(inputs.model).check_channels()
        report(notices)
        write_corrected(path, data, correction, batches, goodness, notices, origin)
    strays = np.abs(correction.antenna_positions[0][0] - data.system.layouts[0]).max()
    console.say(
        f"Wrote {path}: {len(data)} observations. Steer with its bs_antenna_positions, which are "
        f"up to {strays:.2f} wavelengths from the design."
    )
