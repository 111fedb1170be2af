"""corrected.h5: observations without the hardware's effects, under the names that import reads."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mompnet_cli.checks.observations import GoodnessOfFit
from mompnet_cli.common.notices import Notice
from mompnet_cli.physics.correction import Correction
from mompnet_cli.physics.observations import Observations
from mompnet_cli.storage import hdf5, records
from mompnet_cli.storage.estimates import goodness_fields
from mompnet_cli.storage.hdf5 import Field, Provenance
from mompnet_cli.storage.rows import write_rows

_AS_THEY_WERE = ("frequencies_hz", "carrier_hz", "slants_deg")


def write_corrected(
    path: Path,
    data: Observations,
    correction: Correction,
    batches: Iterable[np.ndarray],
    goodness: GoodnessOfFit,
    notices: Iterable[Notice],
    provenance: Provenance,
) -> None:
    shape, (at_bs, at_ms) = (len(data), *data.system.shape), correction.antenna_positions
    system = records.system_fields(data.system)
    fields = {
        **records.user_fields(data),
        "bs_antenna_positions": Field(at_bs[0], "wavelength", "bs xyz"),
        "user_antenna_positions": Field(at_ms, "wavelength", "user ms xyz"),
        "uncorrected_noise_variance": Field(data.noise_variances, "channel²", "observation"),
        "correction/bs": Field(correction.bs[0], "1", "bs chain"),
        "correction/ms": Field(correction.ms, "1", "user ms chain"),
        "correction/subcarrier": Field(correction.subcarriers, "1", "subcarrier"),
        **{name: system[name] for name in system if name.endswith(_AS_THEY_WERE)},
    }
    with hdf5.stream(path, "corrected", provenance, 8 * math.prod(shape)) as file:
        records.put_notices(file, notices)
        hdf5.put(file, fields | goodness_fields(goodness))
        values, start = records.reserve_channels(file, "observations", shape), 0
        for batch in batches:
            write_rows(values, start, batch)
            start += len(batch)
