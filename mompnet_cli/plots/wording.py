"""Keys and entries of metrics.json, in words and with their units."""

from mompnet_cli.evaluation.sweeps import as_number

_UNITS = {
    "db": "dB",
    "hz": "Hz",
    "m": "m",
    "s": "s",
    "ns": "ns",
    "deg": "°",
    "rad": "rad",
    "ppm": "ppm",
}
_IN_WAVELENGTHS = ("spacing", "position_spread")
_CAPITALS = ("bs", "ms", "snr", "rf", "nmse", "auc", "adc", "iq", "inr")
_UNSPOKEN = (  # groups of keys
    *("stages", "system", "impairments", "recovery", "localization"),
    *("distortions", "evaluate", "baselines"),
)
_KEYS = {"train": "training", "trace.links": "links", "recovery.max_atoms": "most_atoms"}
_ERRORS = {
    "nmse_db": "NMSE",
    "stated_nmse_db": "stated NMSE",
    "withheld_db": "error on withheld subcarriers",
    "withheld_antennas_db": "error on withheld antennas",
}
_USERS = {"all": "", "los": " with line of sight", "nlos": " without line of sight"}
_OF_POSITIONS = {
    "median_m": "Median position error{} (m)",
    "p90_m": "90th percentile of the position error{} (m)",
    "mean_m": "Mean error of the positions given{} (m)",
    "forced_mean_m": "Mean position error{} (m)",
    "fix_rate": "Share of users located{}",
    "within_1_m": "Share of users within 1 m{}",
    "within_5_m": "Share of users within 5 m{}",
}


def _spoken(key: str) -> tuple[str, str]:
    """`impairments.bs.delay_spread_ns` is the "BS delay spread", in "ns"."""
    *groups, name = _KEYS.get(key, key).split(".")
    parts = [_KEYS.get(group, group) for group in groups if group not in _UNSPOKEN]
    words = [word for part in (*parts, name) for word in part.split("_") if word]
    unit = "wavelengths" if name.endswith(_IN_WAVELENGTHS) else ""
    if len(words) > 1 and words[-1] in _UNITS:
        unit = _UNITS[words.pop()]
    return " ".join(word.upper() if word in _CAPITALS else word for word in words), unit


def axis_label(key: str) -> str:
    words, unit = _spoken(key)
    return words[:1].upper() + words[1:] + (f" ({unit})" if unit else "")


def setting_label(key: str, value: str) -> str:
    """Such as "SNR = 5 dB"."""
    words, unit = _spoken(key)
    unit = unit if isinstance(as_number(value), float) else ""
    return f"{words} = {value} {unit}".replace(" °", "°").strip()


def quantity_label(quantity: str) -> str:
    """Of a metric's dotted name without its estimator, such as `nmse_db.pooled`."""
    match quantity.split("."):
        case [error, average] if error in _ERRORS:
            return f"{average.capitalize()} {_ERRORS[error]} (dB)"
        case ["localization", users, score] if users in _USERS and score in _OF_POSITIONS:
            return _OF_POSITIONS[score].format(_USERS[users])
        case ["parameters" | "ms_parameters" as end, block]:
            words = block.replace("mae", "error").replace("error_aligned", "error,_aligned")
            return axis_label(f"{'bs' if end == 'parameters' else 'ms'}.{words}")
        case ["directions", "mean_deg" | "median_deg" as average]:
            return f"{average.removesuffix('_deg').capitalize()} AoA error (°)"
        case ["atoms"]:
            return "Mean number of atoms"
    return axis_label(quantity)
