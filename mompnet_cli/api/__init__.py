"""The Python API, on NumPy arrays. Import its names from `mompnet_cli`.

Messages are logged at level INFO to the logger `mompnet`, and notices are warnings.
"""

from mompnet_cli.api.estimates import Estimates as Estimates
from mompnet_cli.api.estimator import Estimator as Estimator
from mompnet_cli.api.functions import calibrate as calibrate
from mompnet_cli.api.functions import correct as correct
from mompnet_cli.api.functions import estimate as estimate
from mompnet_cli.api.functions import load as load
from mompnet_cli.api.simulation import SimulatedData as SimulatedData
from mompnet_cli.api.simulation import simulate as simulate
from mompnet_cli.calibration.model import Calibration as Calibration
from mompnet_cli.common.errors import InputError as InputError
from mompnet_cli.learning.settings import Training as Training
from mompnet_cli.link_level.slots import slot_observations as slot_observations
from mompnet_cli.localization.positions import Prior as Prior
from mompnet_cli.physics.axes import Axis as Axis
from mompnet_cli.physics.blocks import BLOCKS as BLOCKS
from mompnet_cli.physics.blocks import Block as Block
from mompnet_cli.physics.distortions import iq_imbalance as iq_imbalance
from mompnet_cli.physics.distortions import phase_noise as phase_noise
from mompnet_cli.physics.distortions import quantize as quantize
from mompnet_cli.physics.system import System as System
from mompnet_cli.recovery.settings import Recovery as Recovery
