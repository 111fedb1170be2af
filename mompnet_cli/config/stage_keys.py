"""Which keys each stage reads, and which of them it can inherit from an earlier one."""

_PLACE = "bs_position bs_yaw_deg bs_downtilt_deg user_height_m"
_MODEL = f"model hardware estimator finder recovery localization scene {_PLACE}"
_TRACE = f"source scene trace carrier_hz {_PLACE}"
_SIMULATION = "noise users test_fraction anchor_count system impairments"

# Keys and groups of keys, for each stage in the order in which they can follow each other.
STAGE_KEYS = {
    stage: tuple(keys.split())
    for stage, keys in {
        "trace": _TRACE,
        "merge": "",
        "impair": f"seed snr_db {_SIMULATION}",
        "import": "source scene axes field carrier_hz noise_variance pilots conjugate fft_order "
        f"test_fraction {_PLACE} system.pilot_spacing_hz system.bs_spacing system.ms_spacing "
        "system.bs_rows system.ms_rows system.bs_vertical_spacing system.ms_vertical_spacing "
        "system.bs_order system.ms_order system.bs_pattern system.rf_chains "
        "system.bs_polarization system.ms_polarization",
        "train": f"train anchors {_MODEL}",
        "export": "model",
        "estimate": _MODEL,
        "correct": "model",
        "evaluate": f"evaluate {_MODEL}",
        "gather": "gather",
        "reproduce": f"reproduce train recovery localization seed {_TRACE} {_SIMULATION}",
    }.items()
}
# Every command reads these.
GENERAL = ("run_dir", "seed", "memory_mb", "checkpoint_s", "reuse", "plugins", "stages", "explicit")
# One of these has an effect only if it is given. Otherwise a file supplies it.
INHERITED = tuple(_MODEL.split())
# What dataset.h5 keeps for later commands: facts for all, and choices of method for `train`.
FACTS = ("localization", "train.learn", "user_height_m")
CHOICES = ("train", "recovery", "estimator", "hardware")


def is_among(key: str, groups: tuple[str, ...]) -> bool:
    """Whether the dotted `key` is one of the `groups`, or lies in one."""
    return any(f"{key}.".startswith(f"{group}.") for group in groups)
